# @package _global_
defaults:
  - override /model: logistic
  - override /partition: auto

data:
  name: table
partition:
  clients: 10

presets:
  table:
    sampler:
      auto_step_scale: 2.0 # Sets step_scale, unless step_size is a number.
      p_c: 0.2
      batch_size: 16
      whiten: auto
    prior:
      variance: 4.0
    chains: 8
    run:
      iterations: 40000
      draws: 500 # Sets run.thinning to run.iterations / 500.
    by_sampler:
      exact: {run.iterations: 1000}
      fed_sghmc: {run.iterations: 15000}
      sghmc: {run.iterations: 15000}
      sgd: {run.iterations: 2000}
      hmc: {run.iterations: 2000}
