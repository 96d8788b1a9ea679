# The pool for the examples in this folder: commonpool serve pools.yaml
version: 1
pools:
  api:
    # A minute's requests may come at once. With the default, only a second's may.
    burst: 60s
    resources:
      requests: {capacity: 600/min, per_key: 5/min}
      tokens: 6000/min
    plans:
      pro: {requests: 60/min}
