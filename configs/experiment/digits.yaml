# @package _global_
# The settings depend on the data, so they are in data/digits.yaml.
defaults:
  - override /data: digits

experiment: digits
