kind: gaussian
components: 512
covariance: diagonal
tied: true
variance_floor: 0.001
prior: 1.0
bias: false
