kind: fixed
power: 1.0
norm: l2
smoothing: median
width: 5
centroid: false
