# @package _global_
defaults:
  - override /model: logistic
  - override /partition: dirichlet

data:
  name: titanic
partition:
  clients: 10
prior:
  variance: 1.0
run:
  iterations: ${oc.select:tuned.${sampler.name}.iterations,250000}
  thinning: ${oc.select:tuned.${sampler.name}.thinning,20}
sampler:
  q_c: ${.p_c}
warm_start:
  epochs: 10
evaluation:
  reference: exact
tuned:
  others: {step_size: paper, batch_size: 1}
  hmc: {iterations: 5000, thinning: 1}
  sgd: {iterations: 2000}
