# @package _global_
# The bundled model for streams. docs/guides/recipes.md says how to make the folders below data/.
defaults:
  - override /data: folder
  - override /experiment: live

run_dir: runs/live
data:
  root: data/billboard
  extra: [data/clips/band/train, data/clips/acoustic]
  extra_weights: [0.55, 0.6]
  unlabelled: [data/soundtracks]
  check: "off"
decoder:
  rare_cost: 0.25
augment:
  transpose: 3
  leak: 0.25
pretrain:
  epochs: 1
joint:
  epochs: 0
  scales: []
self_training:
  epochs: 13
  patience: 13
  teacher: bundled
  share: 0.25
trainer:
  weight_decay: 0.06
  test: false
