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
  epochs: 5
self_training:
  epochs: 5
  share: 0.3
trainer:
  test: false
