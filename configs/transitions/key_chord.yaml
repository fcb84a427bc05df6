kind: key_chord
