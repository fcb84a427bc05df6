# @package _global_
# The shape of Steenbergen and Burgoyne's system, with settings that work. docs/results/systems.md shows what each one buys.
defaults:
  - steenbergen2013
  - _self_

features:
  sample_rate: 11025
  window: 4096
  hop: 1024
frontend:
  output: sigmoid
emissions:
  components: 1
  covariance: diagonal
  tied: true
  variance_floor: 0.05
transitions:
  invariant: true

pretrain:
  epochs: 8
  targets: labels
hmm:
  epochs: 1
  scales: [0.01, 0.03, 0.1, 0.3, 1.0]
joint:
  epochs: 6
  patience: 6
  criterion: mmi
  learning_rate: 0.003
  frame_weight: 0.03
  max_initial_scale: 0.2
  scales: [0.7, 1.4, 2.0]
trainer:
  crop_seconds: 4.0
  min_steps: 400
augment:
  transpose: 6
