kind: conv
channels: 32
dilations: [1, 2, 4, 8, 16, 1]
context: 128
filters: 12
extra: 0
chroma_share: 0.5
