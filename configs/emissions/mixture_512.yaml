kind: gaussian
components: 512
variance_floor: 0.001
