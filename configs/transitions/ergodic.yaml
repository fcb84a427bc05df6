kind: counted
invariant: false
smoothing: 20.0
