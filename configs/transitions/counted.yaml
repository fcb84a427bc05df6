kind: counted
