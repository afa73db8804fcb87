# @package _global_
data:
  name: digits
  validation_fraction: 0.1
run:
  iterations: ${oc.select:tuned.${sampler.name}.iterations,2500}
warm_start:
  epochs: 150
  learning_rate: 0.03
tuned:
  others: {step_size: 2.0e-6}
  psgld: {step_size: 2.0e-8}
  hmc: {iterations: 200}
  fsgld: {step_size: 5.0e-7}
