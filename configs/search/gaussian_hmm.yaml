# A config key, then its choices or its range.
frontend.power: {low: 0.5, high: 2.0}
frontend.norm: [l1, l2, max, none]
emissions.variance_floor: {low: 0.0001, high: 0.03, log: true}
