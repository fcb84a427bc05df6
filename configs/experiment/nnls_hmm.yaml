# @package _global_
# Müller's HMM on NNLS chroma. It has learnt from no labels, so `chordnet check` can fit references with it.
defaults:
  - override /features: nnls
  - override /frontend: fixed
  - override /emissions: template
  - override /transitions: uniform

features:
  lookahead: 0.0  # that shift suits networks that learnt from Billboard's chroma, and would make these changes early
frontend:
  power: 0.5
decoder:
  scale: 5.0
