# @package _global_
defaults:
  - mnist@_global_
  - _self_

data:
  name: fashion_mnist
# MNIST's choice of these was not tried on this data.
chains: 1
sampler:
  temperature: 1.0
