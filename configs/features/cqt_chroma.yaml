kind: chroma
source: cqt
mapping: soft
power: 1.0
