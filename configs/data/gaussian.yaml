# @package _global_
defaults:
  - override /warm_start: none

data:
  name: gaussian
chains: 100
partition:
  clients: 100
run:
  iterations: 20000
sampler:
  p_c: 0.2
  q_c: ${.p_c}
  local_steps: 5
  step_scale: ${unless_number:${.step_size},0.1}
tuned:
  others: {step_size: paper}
