# Every setting, with its default. docs/settings.md explains each one.
# A section lists the keys of all its choices, so that a sweep can set one that only some use.
defaults:
  - _self_
  - sampler: vr_fald_star
  - warm_start: federated
  - likelihood: categorical
  - model: lenet5
  - partition: label_skew
  - data: digits
  - experiment: digits
  - override hydra/help: fedlangevin
  - override hydra/job_logging: disabled

seed: 0
chains: 1
device: auto
resume: null

run:
  iterations: 1000
  burn_in: null
  thinning: null
  log_every: null
  checkpoint_every: null
  peer_timeout: 600

sampler:
  step_size: ${oc.select:tuned.${.name}.step_size,${tuned.others.step_size}}
  batch_size: ${oc.select:tuned.${.name}.batch_size,${tuned.others.batch_size}}
  step_scale: 1.0
  step_schedule: constant
  step_period: 1000
  temperature: 1.0
  p_c: 0.05
  q_c: auto
  tau: 1.0
  schedule: random
  beta: 0.99
  epsilon: 0.01
  momentum: 0.9
  local_steps: 20
  alpha: 1.0
  surrogate_steps: 200
  rho: auto
  levels: 15
  refresh_every: auto
  leapfrog_steps: 10

warm_start:
  epochs: 20
  learning_rate: auto
  momentum: 0.9
  batch_size: ${oc.select:tuned.${.name}.batch_size,8}
  local_steps: 5
  cache: outputs/warm_starts
  file: null

# Good values that differ between samplers, or between warm starts. Each data set has its own.
tuned:
  others: {step_size: auto, batch_size: 8}
  sgld: {batch_size: 64}
  psgld: {batch_size: 64}
  fsgld: {batch_size: 64}
  sgd: {batch_size: 128}
  pooled: {batch_size: 128}

data:
  root: data
  file: null
  seed: 0
  test_fraction: 0.2
  validation_fraction: 0.0
  augment: false
  size: 32
  target: null
  client_column: null
  ignore: []
  numeric: []
  categorical: []
  decimal: auto
  encoding: null
  dimension: 20
  heterogeneity: 1.0

partition:
  clients: 20
  share: 0.8
  concentration: 1.0

model:
  engine: auto
  precision: full
  hidden: null
  norm: null

likelihood:
  noise_std: null

prior:
  variance: 0.1

evaluation:
  reference: null

hydra:
  # Hydra would write these before the folder is known to be free.
  output_subdir: null
  job:
    name: fedlangevin
    chdir: false
  run:
    dir: outputs/${data.name}/${sampler.name}_${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${job_folder:${hydra.overrides.task}}
  callbacks:
    failures:
      _target_: fedlangevin.cli.sweeps.ReportFailures
