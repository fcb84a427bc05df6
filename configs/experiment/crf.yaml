# @package _global_
# A linear-chain CRF on the spectrum. With features=nnls it takes chroma files.
defaults:
  - override /features: semitones
  - override /frontend: fixed
  - override /emissions: linear
  - override /transitions: counted

hmm:
  epochs: 1
  scales: []
joint:
  epochs: 8
  hmm_learning_rate: 0.05
trainer:
  weight_decay: 0.0
