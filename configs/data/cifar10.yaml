# @package _global_
# This data's presets are in experiment/cifar10.yaml.
defaults:
  - override /model: resnet20

data:
  name: cifar10
  augment: true
