# @package _global_
# Müller's HMM: normalised cosine similarities and uniform transitions.
defaults:
  - override /features: stft_chroma
  - override /frontend: fixed
  - override /emissions: template
  - override /transitions: uniform
