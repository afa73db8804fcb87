# @package _global_
data:
  name: mnist
# These predict best on the validation split. sampler.temperature=1 is the posterior itself.
chains: 2
sampler:
  temperature: 0.1
run:
  iterations: ${oc.select:tuned.${sampler.name}.iterations,100000}
warm_start:
  epochs: 20
  learning_rate: 0.03
tuned:
  others: {step_size: 1.0e-7}
  psgld: {step_size: 1.0e-9}
  sgd: {iterations: 10000}
  lsd: {iterations: 2000}
  hmc: {iterations: 200}
  fsgld: {step_size: 1.0e-8}
