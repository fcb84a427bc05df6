kind: chroma
shape: hamming
fmin: 100.0
fmax: 2000.0
