kind: counted
invariant: true
smoothing: 20.0
