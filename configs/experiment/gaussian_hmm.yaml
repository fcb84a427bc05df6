# @package _global_
# One full Gaussian for each quality on bass and treble chroma, with counted transitions.
defaults:
  - override /features: nnls
  - override /frontend: fixed
  - override /emissions: gaussian_full
  - override /transitions: counted

hmm:
  epochs: 1
