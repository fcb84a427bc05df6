kind: causal
