kind: fixed
power: 1.0
norm: l2
smoothing: none
width: 1
centroid: false
