# docs/reference/configuration.md explains every key.
defaults:
  - _self_
  - features: nnls_cqt
  - frontend: conv
  - emissions: gaussian
  - transitions: counted
  - language: none
  - data: synthetic
  - experiment: hybrid
  - recipe: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

run_dir: runs/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
device: auto
init_from: null

vocabulary: majmin
# These four sections, like the model's parts, take their keys and defaults from a constructor.
decoder: {}
criterion: {}
augment: {}
callback: {}

pretrain:
  epochs: 3
  patience: 3
  learning_rate: 0.01
  targets: labels

hmm:
  epochs: 3
  patience: 2
  supervised: true
  scales: [0.03, 0.1, 0.3, 1.0]
  max_hours: 100.0

joint:
  epochs: 0
  patience: 8
  learning_rate: 0.01
  criterion: mmi
  frame_weight: 0.0
  chroma_weight: 0.0
  bass_weight: 0.0
  prior_correction: 0.0
  hmm_learning_rate: 0.003
  learn_transitions: true
  collapse_ratio: 0.1
  fine_tune_factor: 0.1
  max_initial_scale: 1.0
  scales: []
  average_epochs: 0.0

sheets:
  method: auto
  realign_every: 2
  aligner: null
  timed_share: 0.2

self_training:
  epochs: 5
  patience: 5
  teacher: null
  share: 0.7
  min_confidence: 0.4
  min_agreement: 0.8

rhythm:
  epochs: 0
  patience: 8
  learning_rate: 0.006
  average_epochs: 0.0
  chord_model: bundled
  network: {}

form:
  epochs: 0
  patience: 8
  learning_rate: 0.006
  average_epochs: 0.0
  chord_model: bundled
  rhythm_model: bundled
  keys_from: null
  network: {}

trainer:
  batch_size: 16
  crop_seconds: 24.0
  min_steps: 20
  accumulate: 1
  optimizer: adamw
  weight_decay: 0.01
  schedule: cosine
  warmup: 0.05
  clip: 1.0
  encoder_learning_rate: 0.0001
  precision: auto
  compile: false
  corpus_memory: null
  workers: null
  pin_memory: true
  monitor: [majmin]
  min_delta: 0.0
  checkpoint_seconds: 120.0
  keep_epochs: false
  tensorboard: false
  callbacks: []
  test: true
  report: true

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${run_dir}
