# @package _global_
# Trains the networks for keys and sections, and no chord model, on songs that have those annotated.
form:
  epochs: 28
  patience: 28
  average_epochs: 2.0
trainer:
  batch_size: 4
  weight_decay: 0.1
augment:
  noise: 0.2
