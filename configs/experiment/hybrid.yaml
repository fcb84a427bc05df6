# @package _global_
# The equivariant network under a tied Gaussian HMM, trained jointly by conditional likelihood.
vocabulary: large
decoder:
  method: posterior
  repeats: 0.6
  inversions: true
pretrain:
  epochs: 2
hmm:
  epochs: 1
  max_hours: 8.0
  scales: [0.1, 0.3, 1.0]
joint:
  epochs: 8
  learning_rate: 0.007
  hmm_learning_rate: 0.001
  frame_weight: 0.03
  chroma_weight: 0.008
  max_initial_scale: 0.12
  scales: [1.4, 2.0]
  average_epochs: 0.5
trainer:
  optimizer: muon
  weight_decay: 0.1
  monitor: [majmin, sevenths]
augment:
  stretch: 0.25
  leak: 0.1
  noise: 0.3
  mask: 0.2
  drop_cqt: 0.3
