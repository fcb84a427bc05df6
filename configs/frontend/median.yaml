kind: fixed
smoothing: median
width: 5
