# The alerts on quotas, and on pools that learn. The clock starts at 0.
rule_files: [../rules.yaml]
evaluation_interval: 1m
group_eval_order: [commonpool.records, commonpool.broker, commonpool.pools]

tests:
  - name: a quota has under a tenth left, until it resets or is corrected
    interval: 1m
    input_series:
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="one", resource="r", window="d UTC"}', values: 1000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="one", resource="r", window="d UTC"}', values: 100x4 50x9 1000x5}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="one", resource="r", window="d UTC"}', values: 86400x20}
      # The quiet replica has not heard of the latest spending.
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="two", resource="r", tenant="t", window="d UTC"}', values: 1000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="two", resource="r", tenant="t", window="d UTC"}', values: 100x4 0x9 1000x5}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="two", resource="r", tenant="t", window="d UTC"}', values: 86400x20}
      - {series: 'commonpool_quota_amount{job="commonpool", instance="b", pool="two", resource="r", tenant="t", window="d UTC"}', values: 1000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="b", pool="two", resource="r", tenant="t", window="d UTC"}', values: 100x14 1000x5}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="b", pool="two", resource="r", tenant="t", window="d UTC"}', values: 86400x20}
      # The pool's own quota of the same window is nearly whole.
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="two", resource="r", window="d UTC"}', values: 5000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="two", resource="r", window="d UTC"}', values: 4000x20}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="two", resource="r", window="d UTC"}', values: 86400x20}
      # A sliding hour in steady use always clears an hour from now.
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="sliding", resource="r", window="h"}', values: 1000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="sliding", resource="r", window="h"}', values: 100x4 20x9 1000x5}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="sliding", resource="r", window="h"}', values: 3600+60x20}
    alert_rule_test:
      - {alertname: CommonpoolQuotaRunningOut, eval_time: 6m, exp_alerts: []}
      - alertname: CommonpoolQuotaRunningOut
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one, resource: r, window: d UTC}
            exp_annotations:
              summary: The pool has 5% left of its quota of one/r per d UTC.
              runbook_url: docs/guides/runbook.md#commonpoolquotarunningout
          - exp_labels: {severity: warning, job: commonpool, pool: two, resource: r, tenant: t, window: d UTC}
            exp_annotations:
              summary: Tenant t has 0% left of its quota of two/r per d UTC.
              runbook_url: docs/guides/runbook.md#commonpoolquotarunningout
          - exp_labels: {severity: warning, job: commonpool, pool: sliding, resource: r, window: h}
            exp_annotations:
              summary: The pool has 2% left of its quota of sliding/r per h.
              runbook_url: docs/guides/runbook.md#commonpoolquotarunningout
      - {alertname: CommonpoolQuotaRunningOut, eval_time: 15m, exp_alerts: []}

  - name: a quota of 0, or one that resets in moments, is no news
    interval: 1m
    input_series:
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="zero", resource="r", window="d UTC"}', values: 0x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="zero", resource="r", window="d UTC"}', values: 0x20}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="zero", resource="r", window="d UTC"}', values: 86400x20}
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="midnight", resource="r", window="d UTC"}', values: 1000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="midnight", resource="r", window="d UTC"}', values: 0x20}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="midnight", resource="r", window="d UTC"}', values: 960x20}
      - {series: 'commonpool_quota_amount{job="commonpool", instance="a", pool="minute", resource="r", window="min"}', values: 1000x20}
      - {series: 'commonpool_quota_left{job="commonpool", instance="a", pool="minute", resource="r", window="min"}', values: 0x20}
      - {series: 'commonpool_quota_clear_timestamp_seconds{job="commonpool", instance="a", pool="minute", resource="r", window="min"}', values: 60+60x20}
    alert_rule_test:
      - {alertname: CommonpoolQuotaRunningOut, eval_time: 2m, exp_alerts: []}
      - {alertname: CommonpoolQuotaRunningOut, eval_time: 10m, exp_alerts: []}

  - name: a back-off that no scrape saw in the capacity explains an overshoot, but an old one does not
    interval: 1m
    input_series:
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="lately"}', values: 1x50}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="lately", resource="r"}', values: 100x50}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="lately", resource="r"}', values: 0x39 0.1x1 0x8}
      - {series: 'commonpool_backoff_timestamp_seconds{job="commonpool", instance="a", pool="lately"}', values: _x40 2390x10}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="long-ago"}', values: 1x50}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="long-ago", resource="r"}', values: 100x50}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="long-ago", resource="r"}', values: 0x39 0.1x1 0x8}
      - {series: 'commonpool_backoff_timestamp_seconds{job="commonpool", instance="a", pool="long-ago"}', values: 0x50}
    alert_rule_test:
      - alertname: CommonpoolUnexplainedOvershoot
        eval_time: 43m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: long-ago, resource: r}
            exp_annotations:
              summary: long-ago/r went 10% over capacity with no recent cut.
              runbook_url: docs/guides/runbook.md#commonpoolunexplainedovershoot

  - name: a pool nears its max_keys
    interval: 1m
    input_series:
      - {series: 'commonpool_keys{job="commonpool", instance="a", pool="one"}', values: 800x4 900x9 100x5}
      - {series: 'commonpool_max_keys{job="commonpool", instance="a", pool="one"}', values: 1000x20}
      # The quiet replica has not seen the latest keys.
      - {series: 'commonpool_keys{job="commonpool", instance="b", pool="one"}', values: 10x20}
      - {series: 'commonpool_max_keys{job="commonpool", instance="b", pool="one"}', values: 1000x20}
    alert_rule_test:
      - {alertname: CommonpoolKeysRunningOut, eval_time: 6m, exp_alerts: []}
      - alertname: CommonpoolKeysRunningOut
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one}
            exp_annotations:
              summary: Pool one has 90% of its max_keys, past which new keys are refused.
              runbook_url: docs/guides/runbook.md#commonpoolkeysrunningout
      - {alertname: CommonpoolKeysRunningOut, eval_time: 15m, exp_alerts: []}
