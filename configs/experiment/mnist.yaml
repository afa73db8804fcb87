# @package _global_
# The settings depend on the data, so they are in data/mnist.yaml.
defaults:
  - override /data: mnist

experiment: mnist
