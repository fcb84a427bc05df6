# @package _global_
# A larger hybrid, which needs far more data than Billboard. The bundled model's recipe, recipe=chords, builds on it.
defaults:
  - hybrid

frontend:
  channels: 64
  dilations: [1, 2, 4, 8, 4, 2, 1]
  stride: 2
  context: 64
  filters: 16
  dropout: 0.1
decoder:
  bass_cost: 0.2
  key: learned
pretrain:
  epochs: 1
joint:
  epochs: 11
  patience: 11
  frame_weight: 0.04
  bass_weight: 0.02
trainer:
  weight_decay: 0.06
augment:
  transpose: 3
  leak: 0.25
