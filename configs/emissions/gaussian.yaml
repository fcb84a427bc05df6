kind: gaussian
variance_floor: 0.1
prior: 10.0
bias: true
