# Optuna searches for the step and the temperature with the lowest validation NLL.
# Needs the `optuna` extra. A setting on the command line takes the place of its line here.
defaults:
  - optuna

direction: minimize
n_trials: 20
n_jobs: 1
sampler:
  seed: 0
params:
  sampler: vr_fald_star
  data.validation_fraction: 0.1
  sampler.step_size: auto
  sampler.step_scale: tag(log, interval(0.05, 2.0))
  sampler.temperature: choice(0.03, 0.1, 0.3, 1.0)
