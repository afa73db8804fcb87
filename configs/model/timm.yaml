# @package _global_
model:
  name: resnet18.a1_in1k
  _target_: fedlangevin.models.timm
  sample: head
  size: null
  pretrained: true
data:
  size: 224

presets:
  timm: # The data's presets come before these.
    prior:
      mean: start
      # A head has as many weights as a small data set has examples, so its prior decides much.
      variance: auto
    by_sampler:
      fed_sghmc: {sampler.temperature: auto}
