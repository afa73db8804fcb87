# @package _global_
# The paper's LeNet5 on MNIST.
# To change it, copy this file and edit the copy: see "Presets" in docs/settings.md.
defaults:
  - override /data: mnist

experiment: mnist

presets:
  any_data:
    sampler:
      name: vr_fald_star
  mnist: # These apply whenever data=mnist.
    partition:
      name: label_skew
      clients: 20 # b
      share: 0.8 # The share of each label that is on its home clients.
    sampler:
      step_size: 1e-7
      p_c: 0.05 # The probability that a local step ends with averaging.
      q_c: auto # The probability that VR-FALD* refreshes its control variates.
      tau: 1.0 # The share of the noise's variance that all clients have in common.
      batch_size: 8
      temperature: 0.1
    prior:
      variance: 0.1
    chains: 2
    run:
      iterations: 100000
    warm_start:
      name: federated
      epochs: 20
      learning_rate: 0.03
    by_sampler: # These take the place of the values above.
      psgld: {sampler.step_size: 1e-9}
      fsgld: {sampler.step_size: 1e-8}
      sgd: {run.iterations: 10000}
      lsd: {run.iterations: 2000}
      hmc: {run.iterations: 200}
      fed_sghmc:
        sampler.p_c: 0.1
        sampler.temperature: 0.05
        prior.variance: 0.03
        run.iterations: 4000
        warm_start.bits: 4
        warm_start.clip: 5.0
        warm_start.local_steps: 10
