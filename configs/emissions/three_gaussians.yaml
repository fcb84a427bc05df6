kind: gaussian
components: 3
covariance: full
tied: false
