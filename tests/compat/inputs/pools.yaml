# Every key and every choice of a pools file. A test says when a release has one that this lacks.
version: 1
pools:
  openai:
    policy: level
    enforce: hard
    round: 100ms
    lease: 1h30m
    window: 2k
    burst: 2s
    fallback: stop
    allow: [checkout, search]
    resources:
      requests: 500/min
      tokens: {capacity: 90k/min, target: 0.9}
    tenants:
      checkout: {weight: 3, min: {tokens: 10k/min}, max: {tokens: 60k/min, requests: 5 per second}}
      batch: {weight: 0.5}
  cluster:
    policy: aimd
    enforce: soft
    window: all
    backoff: expected
    fallback: keep
    resources:
      cpu: {capacity: 15, alpha: 0.01, beta: 0.85, normalization: 0.03}
      memory: 16Gi
  queue:
    policy: aimd
    backoff: random
    resources: {jobs: "1,000/10s"}
  garage:
    policy: binary
    round: 15min
    resources:
      charger: {capacity: 450, omega: 0.35, tau: 0.0002}
      bay: 350
