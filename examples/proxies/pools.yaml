# The pool for the examples in this folder: commonpool serve pools.yaml
version: 1
pools:
  api:
    burst: 60s
    resources:
      requests: {capacity: 600/min, per_key: 5/min}
      tokens: 6000/min
    plans:
      pro: {requests: 60/min}
