# @package _global_
# The bundled chord model. docs/guides/recipes.md says how to make the folders below data/.
defaults:
  - override /features: nnls_onsets
  - override /data: folder
  - override /experiment: large

run_dir: runs/chords
data:
  root: data/billboard
  extra: [data/clips/band/train, data/clips/acoustic, data/clips/tunes]
  extra_weights: [0.5, 0.6, 0.6]
  unlabelled: [data/soundtracks]
  check: "off"
frontend:
  channels: 80
  dropout: 0.15
  chroma_share: 0.0
  entry: true
  onsets: true
decoder:
  rare_cost: 0.1
  sharpness: 6.0
joint:
  epochs: 15
  patience: 15
  prior_correction: 1.0
  average_epochs: 2.0
  scales: [1.4]
self_training:
  epochs: 15
  patience: 15
  share: 0.3
trainer:
  test: false
