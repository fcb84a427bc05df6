kind: conv
