# @package _global_
# The paper's ResNet-20 on CIFAR-10. data/cifar10.yaml names the model and turns augmentation on.
# To change it, copy this file and edit the copy: see "Presets" in docs/settings.md.
defaults:
  - override /data: cifar10

experiment: cifar10

presets:
  any_data:
    sampler:
      name: vr_fald_star
  cifar10: # These apply whenever data=cifar10.
    partition:
      name: label_skew
      clients: 20 # b
      share: 0.8 # The share of each label that is on its home clients.
    sampler:
      step_size: 1e-8
      p_c: 0.05 # The probability that a local step ends with averaging.
      q_c: auto # The probability that VR-FALD* refreshes its control variates.
      tau: 1.0 # The share of the noise's variance that all clients have in common.
      batch_size: 16
    prior:
      variance: 0.1
    chains: 10
    run:
      iterations: 10000
      draws: 10 # Sets run.thinning to run.iterations / 10.
    warm_start:
      name: pooled
      epochs: 400
      learning_rate: 0.2
    by_sampler: # These take the place of the values above.
      fald: {sampler.step_size: 2e-8}
      sgld: {sampler.step_size: 1e-7, sampler.batch_size: 128}
      psgld: {sampler.step_size: 1e-9, sampler.batch_size: 128}
      sgd: {sampler.step_size: 2e-7}
      fed_sghmc: {sampler.temperature: 0.2, sampler.p_c: 0.1}
      lsd: {run.iterations: 1000}
      hmc: {run.iterations: 100}
    by_warm_start:
      federated: {warm_start.batch_size: 16}
