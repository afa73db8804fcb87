# @package _global_
defaults:
  - override /model: logistic
  - override /partition: auto

data:
  name: table
chains: 4
partition:
  clients: 10
prior:
  variance: 4.0
run:
  iterations: 40000
  thinning: 40
sampler:
  p_c: 0.2
  q_c: 0.1
warm_start:
  epochs: 50
tuned:
  others: {batch_size: 16}
