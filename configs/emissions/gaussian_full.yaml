kind: gaussian
components: 1
covariance: full
tied: true
variance_floor: 0.001
prior: 10.0
bias: false
