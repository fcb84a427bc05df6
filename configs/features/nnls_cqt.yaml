kind: nnls
sample_rate: 11025
hop: 1024
window: 4096
tuning: true
cqt: true
lookahead: 0.06
