kind: gru
