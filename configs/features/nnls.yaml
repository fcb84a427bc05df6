kind: nnls
sample_rate: 11025
hop: 1024
window: 4096
tuning: true
cqt: false
lookahead: 0.06
