# @package _global_
# LeNet5 on scikit-learn's handwritten digits. The default sampler takes only the partition from
# here, and chooses the rest itself. The other values are for a sampler that you name.
# To change it, copy this file and edit the copy: see "Presets" in docs/settings.md.
defaults:
  - override /data: digits

experiment: digits

presets:
  digits: # These apply whenever data=digits.
    partition:
      name: label_skew
      clients: 20 # b
      share: 0.8 # The share of each label that is on its home clients.
    sampler:
      step_size: 2e-6
    prior:
      variance: 0.1
    run:
      iterations: 2500
    warm_start:
      epochs: 150
      learning_rate: 0.03
    by_sampler: # These take the place of the values above.
      psgld: {sampler.step_size: 2e-8}
      fsgld: {sampler.step_size: 5e-7}
      hmc: {run.iterations: 200}
      fed_sghmc:
        sampler.p_c: 0.1
        sampler.temperature: 0.01
        prior.variance: 1.0
        chains: 2
        run.iterations: 1500
        warm_start.epochs: 100
        warm_start.bits: 4
        warm_start.clip: 5.0
        warm_start.local_steps: 10
