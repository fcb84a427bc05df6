kind: gaussian
covariance: full
variance_floor: 0.001
prior: 10.0
