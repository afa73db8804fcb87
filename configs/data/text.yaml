# @package _global_
defaults:
  - override /model: huggingface
  - override /partition: auto

data:
  name: text
partition:
  clients: 10
