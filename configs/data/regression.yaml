# @package _global_
defaults:
  - override /likelihood: auto
  - override /warm_start: none

data:
  name: regression
  test_fraction: 0.0
chains: 4
prior:
  variance: auto
run:
  iterations: ${oc.select:tuned.${sampler.name}.iterations,20000}
  thinning: ${oc.select:tuned.${sampler.name}.thinning,${fraction:${run.iterations},1000}}
tuned:
  others: {p_c: 0.2, whiten: auto}
  exact: {iterations: 3000, thinning: 1}
  hmc: {iterations: 2000}
