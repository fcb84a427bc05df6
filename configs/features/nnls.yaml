kind: nnls
cqt: false
lookahead: 0.06
