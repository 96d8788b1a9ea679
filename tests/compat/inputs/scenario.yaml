# Every key of a scenario file. A test says when a release has one that this lacks.
version: 1
rounds: 20
pool:
  policy: level
  resources: {cpu: 100, tokens: 90k/min}
  tenants:
    checkout: {weight: 3}
members:
  web: {agents: 4, tenant: checkout, weight: {from: 1, to: 5}}
  search: {agents: 3, want: {cpu: [2, 20, 20], tokens: 12k/min}, cost: {2: 3, 4: 0.5}}
  batch: {tenant: nightly, cost: {cpu: {2: 40}, tokens: {2: 1000}}}
  reports: {tenant: finance, cost_of_sum: {2: 1}}
