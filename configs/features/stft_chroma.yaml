kind: chroma
compression: 1.0
