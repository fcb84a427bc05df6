kind: counted
invariant: false
