kind: discrete
symbols: 256
prior: 10.0
