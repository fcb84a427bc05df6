# @package _global_
# Steenbergen and Burgoyne (2013), as written.
defaults:
  - override /features: semitones
  - override /frontend: mlp
  - override /emissions: three_gaussians
  - override /transitions: ergodic

pretrain:
  epochs: 20
  targets: profile
hmm:
  epochs: 8
  scales: []
joint:
  epochs: 10
  patience: 2
  criterion: ml
  learning_rate: 0.0003
trainer:
  min_delta: 0.0005
