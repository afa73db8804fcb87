# @package _global_
# This data's presets are in experiment/regression.yaml.
defaults:
  - override /likelihood: auto
  - override /warm_start: none

data:
  name: regression
  test_fraction: 0.0
