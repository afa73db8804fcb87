# @package _global_
data:
  name: mnist
run:
  iterations: 100000
warm_start:
  epochs: 20
  learning_rate: 0.03
tuned:
  others: {step_size: 1.0e-7}
  psgld: {step_size: 1.0e-9}
  fsgld: {step_size: 1.0e-8}
