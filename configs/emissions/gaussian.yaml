kind: gaussian
components: 1
covariance: diagonal
tied: true
variance_floor: 0.03
prior: 10.0
