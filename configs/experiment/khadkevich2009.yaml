# @package _global_
# Khadkevich and Omologo (2009): left-to-right chord models, then lattice rescoring.
defaults:
  - override /features: khadkevich
  - override /frontend: median
  - override /emissions: mixture_512
  - override /transitions: left_to_right
  - override /language: factored

hmm:
  epochs: 5
  patience: 5
  max_hours: 8.0
  scales: [0.1, 0.2, 0.4]
language:
  weight: 2.0
