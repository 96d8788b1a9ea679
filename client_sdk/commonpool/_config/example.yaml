# The pools that `commonpool serve` runs when it is given no file.
version: 1
pools:
  openai:
    policy: level
    resources: {requests: 500/min, tokens: 90k/min}
  cluster:
    policy: aimd
    resources: {cpu: 15, memory: 20}
  garage:
    policy: binary
    resources: {charger: 450, bay: 350}
