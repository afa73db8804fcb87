# @package _global_
# The settings depend on the data, so they are in data/gaussian.yaml.
defaults:
  - override /data: gaussian

experiment: gaussian
