kind: mlp
hidden: 100
