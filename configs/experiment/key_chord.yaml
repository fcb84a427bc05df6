# @package _global_
# Local key and chord, decoded jointly.
defaults:
  - override /features: nnls
  - override /frontend: fixed
  - override /emissions: gaussian_full
  - override /transitions: key_chord

hmm:
  epochs: 1
