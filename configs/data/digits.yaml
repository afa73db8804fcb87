# @package _global_
# This data's presets are in experiment/digits.yaml.
data:
  name: digits
  validation_fraction: 0.1
