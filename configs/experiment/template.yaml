# @package _global_
# Binary templates, frame by frame.
defaults:
  - override /features: stft_chroma
  - override /frontend: fixed
  - override /emissions: template
  - override /transitions: uniform

decoder:
  method: frame
  key: krumhansl
