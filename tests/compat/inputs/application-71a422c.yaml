# The pools for what release 71a422c added. A slow rate earns too little in a test to count.
pools:
  decisions: {policy: level, burst: 1d, resources: {n: 10/d}}
  keys: &keyed {policy: level, resources: {n: {capacity: 1000/s, per_key: 3/h}}}
  aio-keys: *keyed
  quota: &quota {policy: level, resources: {n: {capacity: 1000/s, quotas: 5/h}}}
  learning: {policy: level, learn: true, resources: {n: 1000/s}}
  several: &gpus {policy: binary, round: 20ms, resources: {gpu: 4, licence: 1}}
  transport: *keyed
  middleware: *keyed
  chain: *quota
  model: {policy: level, resources: {tokens: {capacity: 100k/s, quotas: 1000/h}}}
  corrected: *quota
  evicting: *gpus
  jobs: *gpus
