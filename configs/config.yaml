# `declared` is every setting with its default, from the class that uses it: see docs/settings.md.
# Those that depend on other choices come from the `presets` sections of these files.
defaults:
  - declared
  - _self_
  - sampler: auto
  - warm_start: auto
  - likelihood: categorical
  - model: lenet5
  - partition: null
  - data: digits
  - experiment: digits
  - override hydra/help: fedlangevin
  - override hydra/job_logging: disabled

warm_start:
  cache: outputs/warm_starts

presets:
  base: # For what the presets of the experiment, the data and the model leave open.
    partition:
      name: label_skew
    run:
      iterations: 5000
    warm_start:
      name: federated
    by_sampler: # These two tune their own step.
      fed_sghmc: {sampler.step_size: auto, sampler.step_scale: 1.0}
      sghmc: {sampler.step_size: auto, sampler.step_scale: 1.0}
    by_warm_start:
      kronecker: {warm_start.learning_rate: auto} # The data sets' rates are for SGD.

hydra:
  # Hydra would write these before the folder is known to be free.
  output_subdir: null
  job:
    name: fedlangevin
    chdir: false
  run:
    dir: outputs/${data.name}/${sampler.name}_${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d_%H-%M-%S}_${unique:}
    subdir: ${job_folder:${hydra.overrides.task}}
  callbacks:
    failures:
      _target_: fedlangevin.cli.sweeps.ReportFailures
    sweep:
      _target_: fedlangevin.cli.sweeps.ShareSweep
