kind: gaussian
components: 3
covariance: full
tied: false
variance_floor: 0.0001
prior: 1.0
bias: false
