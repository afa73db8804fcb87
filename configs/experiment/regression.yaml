# @package _global_
# A regression with a formula, on your own tables. Its default sampler is `exact`.
# To change it, copy this file and edit the copy: see "Presets" in docs/settings.md.
defaults:
  - override /data: regression

experiment: regression

presets:
  regression: # These apply whenever data=regression.
    sampler:
      p_c: 0.2
      whiten: auto
    prior:
      variance: auto
    chains: 4
    run:
      iterations: 20000
      draws: 1000 # Sets run.thinning to run.iterations / 1000.
    by_sampler: # These take the place of the values above.
      exact: {run.iterations: 3000, run.thinning: 1}
      hmc: {run.iterations: 2000}
