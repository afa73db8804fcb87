# @package _global_
# The paper's Gaussian clients, whose posterior is known. They need no warm start.
# To change it, copy this file and edit the copy: see "Presets" in docs/settings.md.
defaults:
  - override /data: gaussian

experiment: gaussian

presets:
  any_data:
    sampler:
      name: vr_fald_star
  gaussian: # These apply whenever data=gaussian.
    partition:
      clients: 100 # b
    sampler:
      step_size: paper # The paper's bound, computed from the clients' precisions and p_c.
      auto_step_scale: 0.1 # Sets step_scale, unless step_size is a number.
      p_c: 0.2 # The probability that a local step ends with averaging.
      q_c: ${sampler.p_c} # The probability that VR-FALD* refreshes its control variates.
      tau: 1.0 # The share of the noise's variance that all clients have in common.
      local_steps: 5 # For DG-LMC and FSGLD.
    prior:
      variance: 0.1 # Not used: the clients' potentials are the whole posterior.
    chains: 100
    run:
      iterations: 20000
    by_sampler: # These take the place of the values above.
      fed_sghmc: {sampler.auto_step_scale: 0.1}
      sghmc: {sampler.auto_step_scale: 0.1}
