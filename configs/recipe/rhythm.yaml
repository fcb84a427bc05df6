# @package _global_
# The bundled beat tracker. docs/guides/recipes.md says how to make the folders below data/.
defaults:
  - override /data: folder
  - override /experiment: rhythm

run_dir: runs/rhythm
data:
  root: data/clips/band
  extra: [data/billboard, data/clips/acoustic, data/clips/tunes]
  extra_weights: [0.4, 1.0, 1.0]
  unlabelled: [data/soundtracks]
rhythm:
  epochs: 10
  patience: 10
  average_epochs: 1.0
  network:
    channels: 96
self_training:
  epochs: 6
  patience: 6
  share: 0.3
trainer:
  test: false
