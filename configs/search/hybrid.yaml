# A config key, then its choices or its range.
joint.learning_rate: {low: 0.003, high: 0.02, log: true}
joint.hmm_learning_rate: {low: 0.001, high: 0.03, log: true}
joint.frame_weight: {low: 0.003, high: 0.2, log: true}
joint.chroma_weight: {low: 0.002, high: 0.05, log: true}
augment.leak: [0.1, 0.4, 0.8]
