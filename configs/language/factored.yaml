kind: factored
order: 3
backoff: standard
weight: 1.0
beam: 15.0
