# @package _global_
# Müller's HMM on NNLS chroma. It has learnt from no labels, so `chordnet check` can fit references with it.
defaults:
  - override /features: nnls
  - override /frontend: fixed
  - override /emissions: template
  - override /transitions: uniform

decoder:
  scale: 3.0
