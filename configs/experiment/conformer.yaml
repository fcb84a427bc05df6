# @package _global_
# The hybrid with a Conformer, which learns the 12 roots from transposed crops.
defaults:
  - crnn
  - override /frontend: conformer

pretrain:
  learning_rate: 0.004
joint:
  learning_rate: 0.003
