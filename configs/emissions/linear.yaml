kind: linear
tied: true
