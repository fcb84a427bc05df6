kind: uniform
stay: 0.5
