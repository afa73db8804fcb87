# @package _global_
defaults:
  - mnist@_global_
  - _self_

data:
  name: fashion_mnist
