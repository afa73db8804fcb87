# @package _global_
# The paper's logistic regression on the Titanic's passengers. data/titanic.yaml names the model.
# To change it, copy this file and edit the copy: see "Presets" in docs/settings.md.
defaults:
  - override /data: titanic

experiment: titanic

presets:
  any_data:
    sampler:
      name: vr_fald_star
  titanic: # These apply whenever data=titanic.
    partition:
      name: dirichlet
      clients: 10 # b
      concentration: 1.0
    sampler:
      step_size: paper # The paper's bound, computed from the clients' data.
      p_c: 0.05 # The probability that a local step ends with averaging.
      q_c: ${sampler.p_c} # The probability that VR-FALD* refreshes its control variates.
      tau: 1.0 # The share of the noise's variance that all clients have in common.
      batch_size: 1
    prior:
      variance: 1.0
    chains: 1
    run:
      iterations: 250000
      thinning: 20
    warm_start:
      name: federated
      epochs: 10
    by_sampler: # These take the place of the values above.
      hmc: {run.iterations: 5000, run.thinning: 1}
      sgd: {run.iterations: 2000}
