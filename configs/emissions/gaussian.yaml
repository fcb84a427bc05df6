kind: gaussian
components: 1
covariance: diagonal
tied: true
variance_floor: 0.1
prior: 10.0
bias: true
