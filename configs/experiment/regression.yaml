# @package _global_
# The settings depend on the data, so they are in data/regression.yaml.
defaults:
  - override /data: regression

experiment: regression
