# @package _global_
# Templates with transitions from the doubly nested circle of fifths.
defaults:
  - override /features: stft_chroma
  - override /frontend: fixed
  - override /emissions: template
  - override /transitions: circle_of_fifths
