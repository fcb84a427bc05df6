kind: discrete
