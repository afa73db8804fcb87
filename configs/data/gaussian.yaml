# @package _global_
# This data's presets are in experiment/gaussian.yaml.
defaults:
  - override /warm_start: none

data:
  name: gaussian
