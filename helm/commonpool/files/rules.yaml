# Every replica reports the same pool gauges and only its own counts, so gauges take `max` and
# counters take `sum`. Each selector names the job, which the chart narrows to one release.
groups:
  - name: commonpool.records
    rules:
      - record: resource:commonpool_capacity:max
        expr: max by (namespace, job, pool, resource) (commonpool_capacity{job="commonpool"})
      - record: resource:commonpool_utilization_ratio:max
        expr: max by (namespace, job, pool, resource) (commonpool_utilization_ratio{job="commonpool"})
      - record: resource:commonpool_overshoot_ratio:max
        expr: max by (namespace, job, pool, resource) (commonpool_overshoot_ratio{job="commonpool"})
      - record: resource:commonpool_unmet_want:max
        expr: max by (namespace, job, pool, resource) (commonpool_unmet_want{job="commonpool"})
      - record: pool:commonpool_hard:max
        expr: max by (namespace, job, pool) (commonpool_hard{job="commonpool"})
      - record: pool:commonpool_rounds:rate5m
        expr: sum by (namespace, job, pool) (rate(commonpool_rounds_total{job="commonpool"}[5m]))
      - record: job:commonpool_redis_latency_seconds:p99_5m
        expr: |
          histogram_quantile(0.99, sum by (namespace, job, le) (
            rate(commonpool_redis_latency_seconds_bucket{job="commonpool"}[5m])
          ))

  - name: commonpool.broker
    rules:
      - alert: CommonpoolDown
        expr: absent(up{job="commonpool"}) or max by (namespace, job) (up{job="commonpool"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica answers scrapes.
          runbook_url: docs/guides/runbook.md#commonpooldown

      - alert: CommonpoolRedisUnreachable
        expr: max by (namespace, job) (commonpool_ready{job="commonpool"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No replica can use Redis.
          runbook_url: docs/guides/runbook.md#commonpoolredisunreachable

      - alert: CommonpoolReplicaDown
        expr: |
          max by (namespace, job, instance) (
            up{job="commonpool"} == 0 or commonpool_ready{job="commonpool"} == 0
          )
          and on (namespace, job) commonpool_ready{job="commonpool"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Replica {{ $labels.instance }} is down or cannot use Redis.
          runbook_url: docs/guides/runbook.md#commonpoolreplicadown

      - alert: CommonpoolBooksSplit
        expr: |
          min by (namespace, job, pool) (commonpool_replicas{job="commonpool"})
          < count by (namespace, job, pool) (commonpool_replicas{job="commonpool"})
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: The replicas of pool {{ $labels.pool }} do not share one set of books.
          runbook_url: docs/guides/runbook.md#commonpoolbookssplit

      - alert: CommonpoolPoolNotWritable
        expr: |
          max by (namespace, job, pool) (
            commonpool_pool_writable{job="commonpool"} == 0
            and on (namespace, job, instance) commonpool_ready{job="commonpool"} == 1
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A ready replica cannot write the books of pool {{ $labels.pool }}.
          runbook_url: docs/guides/runbook.md#commonpoolpoolnotwritable

      - alert: CommonpoolPoolRestarted
        expr: sum by (namespace, job, pool) (increase(commonpool_pool_restarts_total{job="commonpool"}[15m])) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A fault in the broker restarted pool {{ $labels.pool }}.
          runbook_url: docs/guides/runbook.md#commonpoolpoolrestarted

      - alert: CommonpoolRedisErrors
        expr: sum by (namespace, job) (rate(commonpool_redis_errors_total{job="commonpool"}[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | printf "%.3g" }} calls to Redis fail each second.'
          runbook_url: docs/guides/runbook.md#commonpoolrediserrors

      - alert: CommonpoolRedisSlow
        expr: job:commonpool_redis_latency_seconds:p99_5m{job="commonpool"} > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: One write to Redis in a hundred takes over {{ $value | humanizeDuration }}.
          runbook_url: docs/guides/runbook.md#commonpoolredisslow

      - alert: CommonpoolConfigInvalid
        expr: min by (namespace, job, source) (commonpool_config_valid{job="commonpool"}) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.source }} on disk cannot be loaded, so no new replica could start.
          runbook_url: docs/guides/runbook.md#commonpoolconfiginvalid

      - alert: CommonpoolCallsRefused
        expr: |
          sum by (namespace, job, reason) (rate(commonpool_refused_streams_total{job="commonpool"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | printf "%.3g" }} calls a second are refused as {{ $labels.reason }}.'
          runbook_url: docs/guides/runbook.md#commonpoolcallsrefused

      # An unmatched tenant is refused, so it escapes no limit, and Envoy's callers may choose it.
      - alert: CommonpoolEnvoyUnmatched
        expr: |
          sum by (namespace, job, reason) (
            rate(commonpool_envoy_unmatched_total{job="commonpool", reason=~"domain|resource|request"}[5m])
          ) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | printf "%.3g" }} descriptors a second from Envoy have a {{ $labels.reason }} that the broker cannot serve, and are not limited.'
          runbook_url: docs/guides/runbook.md#commonpoolenvoyunmatched

  - name: commonpool.pools
    rules:
      # The wait lets holders acknowledge a cut in capacity, or their leases end.
      - alert: CommonpoolHardPoolOverCapacity
        expr: |
          resource:commonpool_overshoot_ratio:max{job="commonpool"} > 0
          and on (namespace, job, pool) pool:commonpool_hard:max{job="commonpool"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $labels.pool }}/{{ $labels.resource }} stays {{ $value | humanizePercentage }} over capacity.'
          runbook_url: docs/guides/runbook.md#commonpoolhardpoolovercapacity

      # However brief. The wait lets the records catch up with a cut. A pool that learns can cut its
      # capacity and grow back between two scrapes.
      - alert: CommonpoolUnexplainedOvershoot
        expr: |
          max by (namespace, job, pool, resource) (
            max_over_time(commonpool_overshoot_peak_ratio{job="commonpool"}[5m])
          ) > 0
          and on (namespace, job, pool) min_over_time(pool:commonpool_hard:max{job="commonpool"}[30m]) == 1
          unless resets(resource:commonpool_capacity:max{job="commonpool"}[30m]) > 0
          unless on (namespace, job, pool)
            time() - max_over_time(commonpool_backoff_timestamp_seconds{job="commonpool"}[30m]) < 30 * 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.pool }}/{{ $labels.resource }} went {{ $value | humanizePercentage }} over capacity with no recent cut.'
          runbook_url: docs/guides/runbook.md#commonpoolunexplainedovershoot

      - alert: CommonpoolSoftPoolOverCapacity
        expr: |
          avg_over_time(resource:commonpool_overshoot_ratio:max{job="commonpool"}[10m]) > 0.1
          and on (namespace, job, pool) pool:commonpool_hard:max{job="commonpool"} == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.pool }}/{{ $labels.resource }} averages {{ $value | humanizePercentage }} over capacity.'
          runbook_url: docs/guides/runbook.md#commonpoolsoftpoolovercapacity

      - alert: CommonpoolPoolRecovering
        expr: max by (namespace, job, pool) (commonpool_recovering{job="commonpool"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} still keeps capacity back.
          runbook_url: docs/guides/runbook.md#commonpoolpoolrecovering

      # A pool at rest keeps the lag of its last round, so only a pool that runs rounds counts.
      - alert: CommonpoolRoundsLate
        expr: |
          max by (namespace, job, pool) (commonpool_round_lag_seconds{job="commonpool"}) > 0.25
          and pool:commonpool_rounds:rate5m{job="commonpool"} > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Rounds of pool {{ $labels.pool }} begin {{ $value | humanizeDuration }} late.
          runbook_url: docs/guides/runbook.md#commonpoolroundslate

      - alert: CommonpoolLeasesExpiring
        expr: |
          60 * sum by (namespace, job, pool) (rate(commonpool_expired_leases_total{job="commonpool"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value | humanize }} leases a minute run out in pool {{ $labels.pool }}.'
          runbook_url: docs/guides/runbook.md#commonpoolleasesexpiring

      # A want counts for at most the capacity, so a drained pool starves nobody.
      - alert: CommonpoolTenantStarved
        expr: |
          max by (namespace, job, pool, resource, tenant) (commonpool_tenant_want{job="commonpool"}) > 0
          and max by (namespace, job, pool, resource, tenant) (commonpool_tenant_granted{job="commonpool"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Tenant {{ $labels.tenant }} wants {{ $labels.pool }}/{{ $labels.resource }} and gets none.
          runbook_url: docs/guides/runbook.md#commonpooltenantstarved

      - alert: CommonpoolTenantRefused
        expr: |
          sum by (namespace, job, pool, tenant) (rate(commonpool_refused_requests_total{job="commonpool"}[5m]))
          / sum by (namespace, job, pool, tenant) (
            rate(commonpool_refused_requests_total{job="commonpool"}[5m])
            + rate(commonpool_admitted_requests_total{job="commonpool"}[5m])
          ) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} refuses {{ $value | humanizePercentage }} of the requests of tenant {{ $labels.tenant }}.
          runbook_url: docs/guides/runbook.md#commonpooltenantrefused

      - alert: CommonpoolPoolSaturated
        expr: |
          avg_over_time(resource:commonpool_unmet_want:max{job="commonpool"}[10m])
          / (resource:commonpool_capacity:max{job="commonpool"} > 0) > 0.25
          and avg_over_time(resource:commonpool_utilization_ratio:max{job="commonpool"}[10m]) > 0.8
        for: 30m
        labels: {severity: info}
        annotations:
          summary: Tenants want {{ $value | humanizePercentage }} more of {{ $labels.pool }}/{{ $labels.resource }} than there is.
          runbook_url: docs/guides/runbook.md#commonpoolpoolsaturated

      # A busy sliding quota frees a little all the time, so the last line goes by when it all clears.
      - alert: CommonpoolQuotaRunningOut
        expr: |
          min by (namespace, job, pool, resource, tenant, window) (
            commonpool_quota_left{job="commonpool"} / (commonpool_quota_amount{job="commonpool"} > 0)
          ) < 0.1
          and max by (namespace, job, pool, resource, tenant, window) (
            commonpool_quota_clear_timestamp_seconds{job="commonpool"}
          ) - time() > 15 * 60
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ with $labels.tenant }}Tenant {{ . }}{{ else }}The pool{{ end }} has {{ $value | humanizePercentage }} left of its quota of {{ $labels.pool }}/{{ $labels.resource }} per {{ $labels.window }}.'
          runbook_url: docs/guides/runbook.md#commonpoolquotarunningout

      - alert: CommonpoolKeysRunningOut
        expr: |
          max by (namespace, job, pool) (
            commonpool_keys{job="commonpool"} / commonpool_max_keys{job="commonpool"}
          ) > 0.8
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: Pool {{ $labels.pool }} has {{ $value | humanizePercentage }} of its max_keys, past which new keys are refused.
          runbook_url: docs/guides/runbook.md#commonpoolkeysrunningout

      - alert: CommonpoolOverrideLeftOn
        expr: max by (namespace, job, pool, resource) (commonpool_capacity_overridden{job="commonpool"}) == 1
        for: 6h
        labels: {severity: info}
        annotations:
          summary: An override still hides the configured capacity of {{ $labels.pool }}/{{ $labels.resource }}.
          runbook_url: docs/guides/runbook.md#commonpooloverridelefton
