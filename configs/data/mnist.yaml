# @package _global_
# This data's presets are in experiment/mnist.yaml.
data:
  name: mnist
