kind: nnls
lookahead: 0.06
