# @package _global_
# The hybrid with a causal network, for Recognizer.stream and chordnet listen.
defaults:
  - hybrid
  - override /frontend: causal

features:
  lookahead: 0.01  # dating a frame earlier adds to the delay
decoder:
  repeats: 0.0
  urgency: 5.0
joint:
  frame_weight: 0.1  # at the shortest delay, no later frame can correct a frame's chord
