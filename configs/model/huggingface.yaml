# @package _global_
model:
  name: distilbert/distilgpt2
  _target_: fedlangevin.models.huggingface
  lora_rank: 4
  lora_targets: null
