# @package _global_
# The hybrid with a convolutional recurrent network, which learns the 12 roots from transposed crops.
defaults:
  - hybrid
  - override /features: nnls
  - override /frontend: gru

augment:
  transpose: 6
