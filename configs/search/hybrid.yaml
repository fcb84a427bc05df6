# A config key, then its choices or its range.
joint.learning_rate: {low: 0.002, high: 0.02, log: true}
joint.hmm_learning_rate: {low: 0.001, high: 0.03, log: true}
joint.frame_weight: {low: 0.03, high: 2.0, log: true}
trainer.weight_decay: {low: 0.01, high: 0.3, log: true}
frontend.extra: [0, 3]
augment.leak: [0.1, 0.4, 0.8]
