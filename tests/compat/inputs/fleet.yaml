# The first recovery lasts a lease, and holders ride out a stall of half of one.
pools:
  level: &shares {policy: level, round: 100ms, lease: 8s, resources: {units: 100}}
  aimd: {<<: *shares, policy: aimd}
  binary: {<<: *shares, policy: binary, resources: {units: 4}}
  steady: *shares
  steady-slots: {<<: *shares, policy: binary, resources: {units: 2}}
  overridden: *shares
