# @package _global_
# The settings depend on the data, so they are in data/cifar10.yaml.
defaults:
  - override /data: cifar10

experiment: cifar10
