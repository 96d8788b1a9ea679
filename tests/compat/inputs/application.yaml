# Each part of programs/application.py has pools of its own, so one failure causes no other.
pools:
  level: &shares {policy: level, round: 20ms, resources: {cpu: 100}}
  aimd: {policy: aimd, round: 20ms, resources: {cpu: 100}}
  binary: {policy: binary, round: 20ms, resources: {charger: 4}}
  many: *shares
  rates: {policy: level, resources: {requests: 100/s, tokens: 90k/min}}
  slots: &slots {policy: binary, round: 20ms, resources: {charger: 1}}
  aio-shares: *shares
  aio-rates: {policy: aimd, round: 20ms, resources: {requests: 100/s}}
  aio-slots: *slots
  staff-only: {policy: level, allow: [staff], resources: {requests: 10/s}}
