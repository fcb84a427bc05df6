kind: key_chord
key_change: 1.0e-05
smoothing: 20.0
