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
  provider:
    policy: level
    learn: true
    resources:
      calls:
        capacity: 15/s
        burst: 4s
        quotas: [5000/h, {amount: 100k/d, resets: America/Los_Angeles}]
        per_key: [10/min, {amount: 500/d, resets: UTC}]
      words:
        capacity: 20/s
        quotas: {amount: 1M/month, resets: Europe/Berlin}
        per_key: {amount: 2k/h, resets: Asia/Kolkata}
      images: {capacity: 2/s, quotas: 900/h, per_key: 3/10s}
    tenants:
      batch:
        quotas:
          calls: [1k/h, {amount: 40k/d, resets: UTC}]
          words: {amount: 9k/d, resets: Asia/Tokyo}
          images: 90/h
