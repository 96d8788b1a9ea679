# A config file of envoyproxy/ratelimit: commonpool serve --ratelimit-config ratelimit
domain: api
descriptors:
  - key: user
    rate_limit: {unit: minute, requests_per_unit: 5}
  - key: route
    value: all
    rate_limit: {unit: minute, requests_per_unit: 600}
