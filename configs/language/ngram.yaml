kind: ngram
order: 3
weight: 1.0
beam: 15.0
arpa: null
