# @package _global_
# The head of a pretrained network, on a tenth of CIFAR-10 and in minutes on a CPU.
defaults:
  - override /data: cifar10
  - override /model: timm
  - override /sampler: fed_sghmc
  - override /warm_start: federated

experiment: pretrained
chains: 1
data:
  augment: false
  examples: 5000
  validation_fraction: 0.02
model:
  size: 96
# Chosen on training images that the clients did not hold.
prior:
  variance: 0.03
sampler:
  temperature: 0.1
run:
  iterations: 4000
  thinning: null
warm_start:
  epochs: 20
  learning_rate: auto

presets:
  any_data:
    by_sampler:
      fed_sghmc: {sampler.p_c: 0.2, sampler.batch_size: auto}
    by_warm_start:
      federated: {warm_start.batch_size: 8}
