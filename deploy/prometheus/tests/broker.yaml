# The alerts on replicas and Redis. The namespace tells installs apart.
# Each case has one replica in `one` and several in `two`. `fine` must stay silent.
rule_files: [../rules.yaml]
evaluation_interval: 1m
group_eval_order: [commonpool.records, commonpool.broker, commonpool.pools]

tests:
  - name: no replica answers
    interval: 1m
    input_series:
      - {series: 'up{job="commonpool", namespace="one", instance="a"}', values: 1x4 0x5 1x5}
      - {series: 'up{job="commonpool", namespace="two", instance="a"}', values: 1 0x9 1x5}
      - {series: 'up{job="commonpool", namespace="two", instance="b"}', values: 1x4 0x10}
      - {series: 'up{job="commonpool", namespace="fine", instance="a"}', values: 1x15}
      - {series: 'up{job="commonpool", namespace="fine", instance="b"}', values: 0x15}
    alert_rule_test:
      - {alertname: CommonpoolDown, eval_time: 5m, exp_alerts: []}
      - alertname: CommonpoolDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: commonpool, namespace: one}
            exp_annotations:
              summary: No replica answers scrapes.
              runbook_url: docs/guides/runbook.md#commonpooldown
          - exp_labels: {severity: critical, job: commonpool, namespace: two}
            exp_annotations:
              summary: No replica answers scrapes.
              runbook_url: docs/guides/runbook.md#commonpooldown
      - {alertname: CommonpoolDown, eval_time: 11m, exp_alerts: []}

  - name: there is no replica to scrape
    interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: CommonpoolDown
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: critical, job: commonpool}
            exp_annotations:
              summary: No replica answers scrapes.
              runbook_url: docs/guides/runbook.md#commonpooldown

  - name: no replica can use Redis, for longer than a failover
    interval: 1m
    input_series:
      - {series: 'commonpool_ready{job="commonpool", namespace="one", instance="a"}', values: 1x4 0x5 1x5}
      - {series: 'commonpool_ready{job="commonpool", namespace="two", instance="a"}', values: 1 0x9 1x5}
      - {series: 'commonpool_ready{job="commonpool", namespace="two", instance="b"}', values: 1x4 0x10}
      - {series: 'commonpool_ready{job="commonpool", namespace="fine", instance="a"}', values: 1x4 0 1x9}
      - {series: 'commonpool_ready{job="commonpool", namespace="fine", instance="b"}', values: 0x15}
    alert_rule_test:
      - {alertname: CommonpoolRedisUnreachable, eval_time: 5m, exp_alerts: []}
      - alertname: CommonpoolRedisUnreachable
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: critical, job: commonpool, namespace: one}
            exp_annotations:
              summary: No replica can use Redis.
              runbook_url: docs/guides/runbook.md#commonpoolredisunreachable
          - exp_labels: {severity: critical, job: commonpool, namespace: two}
            exp_annotations:
              summary: No replica can use Redis.
              runbook_url: docs/guides/runbook.md#commonpoolredisunreachable
      - {alertname: CommonpoolRedisUnreachable, eval_time: 11m, exp_alerts: []}

  - name: some replicas are out, and a lone one is left to the alerts above
    interval: 1m
    input_series:
      - {series: 'up{job="commonpool", namespace="one", instance="a"}', values: 1x10}
      - {series: 'commonpool_ready{job="commonpool", namespace="one", instance="a"}', values: 0x10}
      - {series: 'up{job="commonpool", namespace="two", instance="a"}', values: 1x10}
      - {series: 'up{job="commonpool", namespace="two", instance="b"}', values: 0x10}
      - {series: 'up{job="commonpool", namespace="two", instance="c"}', values: 1x10}
      - {series: 'commonpool_ready{job="commonpool", namespace="two", instance="a"}', values: 1x10}
      - {series: 'commonpool_ready{job="commonpool", namespace="two", instance="c"}', values: 0x10}
      - {series: 'up{job="commonpool", namespace="fine", instance="a"}', values: 1x10}
      - {series: 'up{job="commonpool", namespace="fine", instance="b"}', values: 0x3 1x6}
      - {series: 'commonpool_ready{job="commonpool", namespace="fine", instance="a"}', values: 1x10}
      - {series: 'commonpool_ready{job="commonpool", namespace="fine", instance="b"}', values: _x4 1x6}
    alert_rule_test:
      - {alertname: CommonpoolReplicaDown, eval_time: 4m, exp_alerts: []}
      - alertname: CommonpoolReplicaDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: two, instance: b}
            exp_annotations:
              summary: Replica b is down or cannot use Redis.
              runbook_url: docs/guides/runbook.md#commonpoolreplicadown
          - exp_labels: {severity: warning, job: commonpool, namespace: two, instance: c}
            exp_annotations:
              summary: Replica c is down or cannot use Redis.
              runbook_url: docs/guides/runbook.md#commonpoolreplicadown

  - name: replicas do not see each other, which a rollout or a dead replica does not look like
    interval: 1m
    input_series:
      - {series: 'commonpool_replicas{job="commonpool", namespace="one", instance="a", pool="p"}', values: 1x10}
      - {series: 'commonpool_replicas{job="commonpool", namespace="two", instance="a", pool="p"}', values: 3x10}
      - {series: 'commonpool_replicas{job="commonpool", namespace="two", instance="b", pool="p"}', values: 3x10}
      - {series: 'commonpool_replicas{job="commonpool", namespace="two", instance="c", pool="p"}', values: 1x10}
      - {series: 'commonpool_replicas{job="commonpool", namespace="fine", instance="a", pool="p"}', values: 1 3x9}
      - {series: 'commonpool_replicas{job="commonpool", namespace="fine", instance="b", pool="p"}', values: 2 3x9}
    alert_rule_test:
      - {alertname: CommonpoolBooksSplit, eval_time: 2m, exp_alerts: []}
      - alertname: CommonpoolBooksSplit
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: commonpool, namespace: two, pool: p}
            exp_annotations:
              summary: The replicas of pool p do not share one set of books.
              runbook_url: docs/guides/runbook.md#commonpoolbookssplit

  - name: calls to Redis keep failing, which one failover does not look like
    interval: 1m
    input_series:
      - {series: 'commonpool_redis_errors_total{job="commonpool", namespace="one", instance="a"}', values: 0+30x20}
      - {series: 'commonpool_redis_errors_total{job="commonpool", namespace="two", instance="a"}', values: 0+6x20}
      - {series: 'commonpool_redis_errors_total{job="commonpool", namespace="two", instance="b"}', values: 0+6x20}
      - {series: 'commonpool_redis_errors_total{job="commonpool", namespace="fine", instance="a"}', values: 0 500x19}
      - {series: 'commonpool_redis_errors_total{job="commonpool", namespace="fine", instance="b"}', values: 0 500x19}
    alert_rule_test:
      - {alertname: CommonpoolRedisErrors, eval_time: 10m, exp_alerts: []}
      - alertname: CommonpoolRedisErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: one}
            exp_annotations:
              summary: 0.5 calls to Redis fail each second.
              runbook_url: docs/guides/runbook.md#commonpoolrediserrors
          - exp_labels: {severity: warning, job: commonpool, namespace: two}
            exp_annotations:
              summary: 0.2 calls to Redis fail each second.
              runbook_url: docs/guides/runbook.md#commonpoolrediserrors

  - name: two writes in a hundred are slow, or only two in a thousand
    interval: 1m
    input_series:
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="one", instance="a", le="0.1"}', values: 0+98x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="one", instance="a", le="0.5"}', values: 0+100x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="one", instance="a", le="+Inf"}', values: 0+100x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="two", instance="a", le="0.1"}', values: 0+90x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="two", instance="a", le="0.5"}', values: 0+90x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="two", instance="a", le="+Inf"}', values: 0+90x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="two", instance="b", le="0.1"}', values: 0+8x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="two", instance="b", le="0.5"}', values: 0+10x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="two", instance="b", le="+Inf"}', values: 0+10x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="fine", instance="a", le="0.1"}', values: 0+990x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="fine", instance="a", le="0.5"}', values: 0+990x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="fine", instance="a", le="+Inf"}', values: 0+990x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="fine", instance="b", le="0.1"}', values: 0+8x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="fine", instance="b", le="0.5"}', values: 0+10x20}
      - {series: 'commonpool_redis_latency_seconds_bucket{job="commonpool", namespace="fine", instance="b", le="+Inf"}', values: 0+10x20}
    alert_rule_test:
      - {alertname: CommonpoolRedisSlow, eval_time: 10m, exp_alerts: []}
      - alertname: CommonpoolRedisSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: one}
            exp_annotations:
              summary: One write to Redis in a hundred takes over 300ms.
              runbook_url: docs/guides/runbook.md#commonpoolredisslow
          - exp_labels: {severity: warning, job: commonpool, namespace: two}
            exp_annotations:
              summary: One write to Redis in a hundred takes over 300ms.
              runbook_url: docs/guides/runbook.md#commonpoolredisslow

  - name: a file is broken on any replica
    interval: 1m
    input_series:
      - {series: 'commonpool_config_valid{job="commonpool", namespace="one", instance="a", source="config"}', values: 0x5 1x5}
      - {series: 'commonpool_config_valid{job="commonpool", namespace="two", instance="a", source="tokens"}', values: 1x10}
      - {series: 'commonpool_config_valid{job="commonpool", namespace="two", instance="b", source="tokens"}', values: 0x5 1x5}
      - {series: 'commonpool_config_valid{job="commonpool", namespace="fine", instance="a", source="config"}', values: 0x1 1x8}
      - {series: 'commonpool_config_valid{job="commonpool", namespace="fine", instance="b", source="config"}', values: 1x10}
    alert_rule_test:
      - {alertname: CommonpoolConfigInvalid, eval_time: 1m, exp_alerts: []}
      - alertname: CommonpoolConfigInvalid
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: one, source: config}
            exp_annotations:
              summary: The config on disk cannot be loaded, so no new replica could start.
              runbook_url: docs/guides/runbook.md#commonpoolconfiginvalid
          - exp_labels: {severity: warning, job: commonpool, namespace: two, source: tokens}
            exp_annotations:
              summary: The tokens on disk cannot be loaded, so no new replica could start.
              runbook_url: docs/guides/runbook.md#commonpoolconfiginvalid
      - {alertname: CommonpoolConfigInvalid, eval_time: 6m, exp_alerts: []}

  - name: calls keep being refused, which one mistyped token does not look like
    interval: 1m
    input_series:
      - {series: 'commonpool_refused_streams_total{job="commonpool", namespace="one", instance="a", reason="full"}', values: 0+120x20}
      - {series: 'commonpool_refused_streams_total{job="commonpool", namespace="two", instance="a", reason="unauthenticated"}', values: 0+60x20}
      - {series: 'commonpool_refused_streams_total{job="commonpool", namespace="two", instance="b", reason="unauthenticated"}', values: 0+120x20}
      - {series: 'commonpool_refused_streams_total{job="commonpool", namespace="fine", instance="a", reason="unauthenticated"}', values: 0 40x19}
      - {series: 'commonpool_refused_streams_total{job="commonpool", namespace="fine", instance="b", reason="unauthenticated"}', values: 0x20}
    alert_rule_test:
      - {alertname: CommonpoolCallsRefused, eval_time: 10m, exp_alerts: []}
      - alertname: CommonpoolCallsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: one, reason: full}
            exp_annotations:
              summary: 2 calls a second are refused as full.
              runbook_url: docs/guides/runbook.md#commonpoolcallsrefused
          - exp_labels: {severity: warning, job: commonpool, namespace: two, reason: unauthenticated}
            exp_annotations:
              summary: 3 calls a second are refused as unauthenticated.
              runbook_url: docs/guides/runbook.md#commonpoolcallsrefused

  - name: Envoy keeps sending what nothing limits, unlike a brief mismatch or a refused tenant
    interval: 1m
    input_series:
      - {series: 'commonpool_envoy_unmatched_total{job="commonpool", namespace="one", instance="a", reason="domain"}', values: 0+60x20 1200x10}
      - {series: 'commonpool_envoy_unmatched_total{job="commonpool", namespace="one", instance="b", reason="domain"}', values: 0+120x20 2400x10}
      - {series: 'commonpool_envoy_unmatched_total{job="commonpool", namespace="two", instance="a", reason="resource"}', values: 0+30x20 600x10}
      - {series: 'commonpool_envoy_unmatched_total{job="commonpool", namespace="fine", instance="a", reason="domain"}', values: 0 500x29}
      - {series: 'commonpool_envoy_unmatched_total{job="commonpool", namespace="fine", instance="a", reason="resource"}', values: 0x30}
      - {series: 'commonpool_envoy_unmatched_total{job="commonpool", namespace="fine", instance="a", reason="tenant"}', values: 0+600x30}
    alert_rule_test:
      - {alertname: CommonpoolEnvoyUnmatched, eval_time: 10m, exp_alerts: []}
      - alertname: CommonpoolEnvoyUnmatched
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: one, reason: domain}
            exp_annotations:
              summary: 3 descriptors a second from Envoy have a domain that the broker cannot serve, and are not limited.
              runbook_url: docs/guides/runbook.md#commonpoolenvoyunmatched
          - exp_labels: {severity: warning, job: commonpool, namespace: two, reason: resource}
            exp_annotations:
              summary: 0.5 descriptors a second from Envoy have a resource that the broker cannot serve, and are not limited.
              runbook_url: docs/guides/runbook.md#commonpoolenvoyunmatched
      - {alertname: CommonpoolEnvoyUnmatched, eval_time: 26m, exp_alerts: []}

  - name: one pool cannot be written, and a replica that can write none is left to the alerts above
    interval: 1m
    input_series:
      - {series: 'commonpool_ready{job="commonpool", namespace="one", instance="a"}', values: 1x10}
      - {series: 'commonpool_pool_writable{job="commonpool", namespace="one", instance="a", pool="p"}', values: 1x2 0x3 1x4}
      - {series: 'commonpool_pool_writable{job="commonpool", namespace="one", instance="a", pool="q"}', values: 1x10}
      - {series: 'commonpool_ready{job="commonpool", namespace="fine", instance="a"}', values: 0x10}
      - {series: 'commonpool_pool_writable{job="commonpool", namespace="fine", instance="a", pool="p"}', values: 0x10}
    alert_rule_test:
      - {alertname: CommonpoolPoolNotWritable, eval_time: 3m, exp_alerts: []}
      - alertname: CommonpoolPoolNotWritable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, job: commonpool, namespace: one, pool: p}
            exp_annotations:
              summary: A ready replica cannot write the books of pool p.
              runbook_url: docs/guides/runbook.md#commonpoolpoolnotwritable
      - {alertname: CommonpoolPoolNotWritable, eval_time: 8m, exp_alerts: []}

  - name: a pool is restarted once
    interval: 1m
    input_series:
      - {series: 'commonpool_pool_restarts_total{job="commonpool", namespace="one", instance="a", pool="p"}', values: 0x4 1x25}
      - {series: 'commonpool_pool_restarts_total{job="commonpool", namespace="one", instance="a", pool="q"}', values: 0x30}
    alert_rule_test:
      - {alertname: CommonpoolPoolRestarted, eval_time: 4m, exp_alerts: []}
      - alertname: CommonpoolPoolRestarted
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, namespace: one, pool: p}
            exp_annotations:
              summary: A fault in the broker restarted pool p.
              runbook_url: docs/guides/runbook.md#commonpoolpoolrestarted
      - {alertname: CommonpoolPoolRestarted, eval_time: 25m, exp_alerts: []}
