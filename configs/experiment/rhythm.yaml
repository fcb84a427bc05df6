# @package _global_
# Trains the rhythm network, and no chord model, on songs that have a beat file.
rhythm:
  epochs: 8
trainer:
  crop_seconds: 14.0
  optimizer: muon
  weight_decay: 0.05
augment:
  stretch: 0.2
  transpose: 3
  noise: 0.4
  drop_cqt: 0.03
