# The pools for the examples in this folder: commonpool serve pools.yaml
version: 1
pools:
  api:
    policy: level
    burst: 60s
    resources:
      requests: {capacity: 60/min, per_key: 5/min}
      tokens: 6000/min
    tenants:
      checkout: {weight: 3}
  garage:
    policy: binary
    resources: {bay: 2}
