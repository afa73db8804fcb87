# @package _global_
# This data's presets are in experiment/titanic.yaml.
defaults:
  - override /model: logistic

data:
  name: titanic
evaluation:
  reference: exact
