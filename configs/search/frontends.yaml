# Which network, and how large. The settings under a choice are searched only in the trials that have it.
frontend:
  conv:
    frontend.channels: {low: 8, high: 64, log: true}
    frontend.context: [0, 32, 128]
  gru:
    frontend.hidden: {low: 16, high: 192, log: true}
    frontend.layers: [1, 2]
joint.learning_rate: {low: 0.002, high: 0.02, log: true}
