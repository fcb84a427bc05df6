# @package _global_
# The equivariant network under a tied Gaussian HMM, trained jointly by conditional likelihood.
vocabulary: large
decoder:
  method: posterior
  inversions: true
pretrain:
  epochs: 3
hmm:
  epochs: 1
  max_hours: 8.0
joint:
  epochs: 12
  frame_weight: 0.1
  chroma_weight: 0.02
trainer:
  optimizer: muon
  monitor: [majmin, sevenths]
augment:
  stretch: 0.25
  leak: 0.4
  noise: 0.3
  mask: 0.2
  drop_cqt: 0.3
