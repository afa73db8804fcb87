# @package _global_
# The settings depend on the data, so they are in data/titanic.yaml.
defaults:
  - override /data: titanic

experiment: titanic
