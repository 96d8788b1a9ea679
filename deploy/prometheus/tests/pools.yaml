# The alerts on pools.
# Each case has one replica in `one` and several in `two`. `fine` must stay silent.
rule_files: [../rules.yaml]
evaluation_interval: 1m
group_eval_order: [commonpool.records, commonpool.broker, commonpool.pools]

tests:
  - name: a hard pool stays over capacity
    interval: 1m
    input_series:
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="one"}', values: 1x15}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="one", resource="r"}', values: 0.5x9 0x5}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="two"}', values: 1x15}
      - {series: 'commonpool_hard{job="commonpool", instance="b", pool="two"}', values: 1x15}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="two", resource="r"}', values: 0.5x9 0x5}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="b", pool="two", resource="r"}', values: 0.5x9 0x5}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="fine"}', values: 0x15}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="fine", resource="r"}', values: 0.5x15}
    alert_rule_test:
      - {alertname: CommonpoolHardPoolOverCapacity, eval_time: 4m, exp_alerts: []}
      - alertname: CommonpoolHardPoolOverCapacity
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: commonpool, pool: one, resource: r}
            exp_annotations:
              summary: one/r stays 50% over capacity.
              runbook_url: docs/guides/runbook.md#commonpoolhardpoolovercapacity
          - exp_labels: {severity: critical, job: commonpool, pool: two, resource: r}
            exp_annotations:
              summary: two/r stays 50% over capacity.
              runbook_url: docs/guides/runbook.md#commonpoolhardpoolovercapacity
      - {alertname: CommonpoolHardPoolOverCapacity, eval_time: 10m, exp_alerts: []}

  - name: a cut from 100 to 10, which holders obey at once or within minutes, fires nothing at all
    interval: 1m
    input_series:
      - {series: 'up{job="commonpool", instance="a"}', values: 1x60}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="one"}', values: 1x60}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="one", resource="r"}', values: 100x9 10x50}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="one", resource="r"}', values: 0x60}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="one", resource="r"}', values: 0x9 9x1 0x48}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="two"}', values: 1x60}
      - {series: 'commonpool_hard{job="commonpool", instance="b", pool="two"}', values: 1x60}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="two", resource="r"}', values: 100x9 10x50}
      - {series: 'commonpool_capacity{job="commonpool", instance="b", pool="two", resource="r"}', values: 100x10 10x49}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="two", resource="r"}', values: 0x9 9x3 0x46}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="b", pool="two", resource="r"}', values: 0x10 9x2 0x46}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="two", resource="r"}', values: 0x9 9x5 0x44}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="b", pool="two", resource="r"}', values: 0x10 9x4 0x44}
    promql_expr_test:
      - {expr: 'count_over_time(ALERTS{alertstate="firing"}[1h])', eval_time: 1h, exp_samples: []}

  - name: a hard pool overshot between scrapes, with no cut to explain it
    interval: 1m
    input_series:
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="one"}', values: 1x30}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="one", resource="r"}', values: 100x30}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="one", resource="r"}', values: 0x9 0.2x1 0x18}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="two"}', values: 1x30}
      - {series: 'commonpool_hard{job="commonpool", instance="b", pool="two"}', values: 1x30}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="two", resource="r"}', values: 50x4 100x25}
      - {series: 'commonpool_capacity{job="commonpool", instance="b", pool="two", resource="r"}', values: 50x4 100x25}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="two", resource="r"}', values: 0x9 0.1x1 0x18}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="b", pool="two", resource="r"}', values: 0x9 0.2x1 0x18}
      # Soft until just now.
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="fine"}', values: 0x9 1x20}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="fine", resource="r"}', values: 100x30}
      - {series: 'commonpool_overshoot_peak_ratio{job="commonpool", instance="a", pool="fine", resource="r"}', values: 0.2x11 0x18}
    alert_rule_test:
      - {alertname: CommonpoolUnexplainedOvershoot, eval_time: 11m, exp_alerts: []}
      - alertname: CommonpoolUnexplainedOvershoot
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one, resource: r}
            exp_annotations:
              summary: one/r went 20% over capacity with no recent cut.
              runbook_url: docs/guides/runbook.md#commonpoolunexplainedovershoot
          - exp_labels: {severity: warning, job: commonpool, pool: two, resource: r}
            exp_annotations:
              summary: two/r went 20% over capacity with no recent cut.
              runbook_url: docs/guides/runbook.md#commonpoolunexplainedovershoot
      - {alertname: CommonpoolUnexplainedOvershoot, eval_time: 20m, exp_alerts: []}

  - name: a soft pool is far over capacity on average
    interval: 1m
    input_series:
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="one"}', values: 0x30}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="one", resource="r"}', values: 0.25x30}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="two"}', values: 0x30}
      - {series: 'commonpool_hard{job="commonpool", instance="b", pool="two"}', values: 0x30}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="two", resource="r"}', values: 0.25x30}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="b", pool="two", resource="r"}', values: 0.25x30}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="fine"}', values: 0x30}
      - {series: 'commonpool_hard{job="commonpool", instance="b", pool="fine"}', values: 0x30}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="fine", resource="r"}', values: 0.08x30}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="b", pool="fine", resource="r"}', values: 0.08x30}
      - {series: 'commonpool_hard{job="commonpool", instance="a", pool="hard"}', values: 1x30}
      - {series: 'commonpool_overshoot_ratio{job="commonpool", instance="a", pool="hard", resource="r"}', values: 0.25x30}
    alert_rule_test:
      - {alertname: CommonpoolSoftPoolOverCapacity, eval_time: 14m, exp_alerts: []}
      - alertname: CommonpoolSoftPoolOverCapacity
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one, resource: r}
            exp_annotations:
              summary: one/r averages 25% over capacity.
              runbook_url: docs/guides/runbook.md#commonpoolsoftpoolovercapacity
          - exp_labels: {severity: warning, job: commonpool, pool: two, resource: r}
            exp_annotations:
              summary: two/r averages 25% over capacity.
              runbook_url: docs/guides/runbook.md#commonpoolsoftpoolovercapacity

  - name: a recovery does not end
    interval: 1m
    input_series:
      - {series: 'commonpool_recovering{job="commonpool", instance="a", pool="one"}', values: 1x9 0x5}
      - {series: 'commonpool_recovering{job="commonpool", instance="a", pool="two"}', values: 1x9 0x5}
      - {series: 'commonpool_recovering{job="commonpool", instance="b", pool="two"}', values: 1x9 0x5}
      - {series: 'commonpool_recovering{job="commonpool", instance="a", pool="fine"}', values: 1 0x14}
      - {series: 'commonpool_recovering{job="commonpool", instance="b", pool="fine"}', values: 1 0x14}
    alert_rule_test:
      - {alertname: CommonpoolPoolRecovering, eval_time: 4m, exp_alerts: []}
      - alertname: CommonpoolPoolRecovering
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one}
            exp_annotations:
              summary: Pool one still keeps capacity back.
              runbook_url: docs/guides/runbook.md#commonpoolpoolrecovering
          - exp_labels: {severity: warning, job: commonpool, pool: two}
            exp_annotations:
              summary: Pool two still keeps capacity back.
              runbook_url: docs/guides/runbook.md#commonpoolpoolrecovering
      - {alertname: CommonpoolPoolRecovering, eval_time: 10m, exp_alerts: []}

  - name: rounds begin late, which the last lag of a pool at rest does not show
    interval: 1m
    input_series:
      - {series: 'commonpool_round_lag_seconds{job="commonpool", instance="a", pool="one"}', values: 0.5x20}
      - {series: 'commonpool_rounds_total{job="commonpool", instance="a", pool="one"}', values: 0+60x20}
      - {series: 'commonpool_round_lag_seconds{job="commonpool", instance="a", pool="two"}', values: 0.5x7 0x12}
      - {series: 'commonpool_round_lag_seconds{job="commonpool", instance="b", pool="two"}', values: 0x7 0.5x12}
      - {series: 'commonpool_rounds_total{job="commonpool", instance="a", pool="two"}', values: 0+60x7 420x12}
      - {series: 'commonpool_rounds_total{job="commonpool", instance="b", pool="two"}', values: 0x7 60+60x12}
      - {series: 'commonpool_round_lag_seconds{job="commonpool", instance="a", pool="fine"}', values: 0.2x20}
      - {series: 'commonpool_round_lag_seconds{job="commonpool", instance="b", pool="fine"}', values: 0.2x20}
      - {series: 'commonpool_rounds_total{job="commonpool", instance="a", pool="fine"}', values: 0+240x20}
      - {series: 'commonpool_round_lag_seconds{job="commonpool", instance="a", pool="resting"}', values: 0.5x20}
      - {series: 'commonpool_rounds_total{job="commonpool", instance="a", pool="resting"}', values: 7x20}
    alert_rule_test:
      - {alertname: CommonpoolRoundsLate, eval_time: 10m, exp_alerts: []}
      - alertname: CommonpoolRoundsLate
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one}
            exp_annotations:
              summary: Rounds of pool one begin 500ms late.
              runbook_url: docs/guides/runbook.md#commonpoolroundslate
          - exp_labels: {severity: warning, job: commonpool, pool: two}
            exp_annotations:
              summary: Rounds of pool two begin 500ms late.
              runbook_url: docs/guides/runbook.md#commonpoolroundslate

  - name: leases keep running out, which one lost node does not look like
    interval: 1m
    input_series:
      - {series: 'commonpool_expired_leases_total{job="commonpool", instance="a", pool="one"}', values: 0+3x25}
      - {series: 'commonpool_expired_leases_total{job="commonpool", instance="a", pool="two"}', values: 0+1x25}
      - {series: 'commonpool_expired_leases_total{job="commonpool", instance="b", pool="two"}', values: 0+1x25}
      - {series: 'commonpool_expired_leases_total{job="commonpool", instance="a", pool="fine"}', values: 0 200x24}
      - {series: 'commonpool_expired_leases_total{job="commonpool", instance="b", pool="fine"}', values: 0 200x24}
    alert_rule_test:
      - {alertname: CommonpoolLeasesExpiring, eval_time: 15m, exp_alerts: []}
      - alertname: CommonpoolLeasesExpiring
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one}
            exp_annotations:
              summary: 3 leases a minute run out in pool one.
              runbook_url: docs/guides/runbook.md#commonpoolleasesexpiring
          - exp_labels: {severity: warning, job: commonpool, pool: two}
            exp_annotations:
              summary: 2 leases a minute run out in pool two.
              runbook_url: docs/guides/runbook.md#commonpoolleasesexpiring

  - name: a tenant gets nothing, unless it wants nothing
    interval: 1m
    input_series:
      - {series: 'commonpool_tenant_want{job="commonpool", instance="a", pool="one", resource="r", tenant="t"}', values: 5x20}
      - {series: 'commonpool_tenant_granted{job="commonpool", instance="a", pool="one", resource="r", tenant="t"}', values: 0x15 1x4}
      - {series: 'commonpool_tenant_want{job="commonpool", instance="a", pool="two", resource="r", tenant="t"}', values: 5x20}
      - {series: 'commonpool_tenant_want{job="commonpool", instance="b", pool="two", resource="r", tenant="t"}', values: 5x20}
      - {series: 'commonpool_tenant_granted{job="commonpool", instance="a", pool="two", resource="r", tenant="t"}', values: 0x15 1x4}
      - {series: 'commonpool_tenant_granted{job="commonpool", instance="b", pool="two", resource="r", tenant="t"}', values: 0x20}
      - {series: 'commonpool_tenant_want{job="commonpool", instance="a", pool="fine", resource="r", tenant="t"}', values: 0x20}
      - {series: 'commonpool_tenant_granted{job="commonpool", instance="a", pool="fine", resource="r", tenant="t"}', values: 0x20}
    alert_rule_test:
      - {alertname: CommonpoolTenantStarved, eval_time: 14m, exp_alerts: []}
      - alertname: CommonpoolTenantStarved
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one, resource: r, tenant: t}
            exp_annotations:
              summary: Tenant t wants one/r and gets none.
              runbook_url: docs/guides/runbook.md#commonpooltenantstarved
          - exp_labels: {severity: warning, job: commonpool, pool: two, resource: r, tenant: t}
            exp_annotations:
              summary: Tenant t wants two/r and gets none.
              runbook_url: docs/guides/runbook.md#commonpooltenantstarved
      - {alertname: CommonpoolTenantStarved, eval_time: 16m, exp_alerts: []}

  - name: a tenant is refused for long, over all replicas, and not rarely or briefly
    interval: 1m
    input_series:
      - {series: 'commonpool_admitted_requests_total{job="commonpool", instance="a", pool="one", tenant="t"}', values: 0+240x30}
      - {series: 'commonpool_refused_requests_total{job="commonpool", instance="a", pool="one", tenant="t"}', values: 0x30}
      - {series: 'commonpool_admitted_requests_total{job="commonpool", instance="b", pool="one", tenant="t"}', values: 0+60x30}
      - {series: 'commonpool_refused_requests_total{job="commonpool", instance="b", pool="one", tenant="t"}', values: 0+100x30}
      - {series: 'commonpool_admitted_requests_total{job="commonpool", instance="a", pool="one", tenant="rarely"}', values: 0+95x30}
      - {series: 'commonpool_refused_requests_total{job="commonpool", instance="a", pool="one", tenant="rarely"}', values: 0+5x30}
      - {series: 'commonpool_admitted_requests_total{job="commonpool", instance="a", pool="one", tenant="briefly"}', values: 0+10x30}
      - {series: 'commonpool_refused_requests_total{job="commonpool", instance="a", pool="one", tenant="briefly"}', values: 0+500x3 1500x27}
      - {series: 'commonpool_admitted_requests_total{job="commonpool", instance="a", pool="one", tenant="idle"}', values: 7x30}
      - {series: 'commonpool_refused_requests_total{job="commonpool", instance="a", pool="one", tenant="idle"}', values: 9x30}
    alert_rule_test:
      - {alertname: CommonpoolTenantRefused, eval_time: 15m, exp_alerts: []}
      - alertname: CommonpoolTenantRefused
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: commonpool, pool: one, tenant: t}
            exp_annotations:
              summary: Pool one refuses 25% of the requests of tenant t.
              runbook_url: docs/guides/runbook.md#commonpooltenantrefused

  - name: a full pool leaves much want unmet
    interval: 1m
    input_series:
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="one", resource="r"}', values: 100x30}
      - {series: 'commonpool_unmet_want{job="commonpool", instance="a", pool="one", resource="r"}', values: 50x30}
      - {series: 'commonpool_utilization_ratio{job="commonpool", instance="a", pool="one", resource="r"}', values: 1x30}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="two", resource="r"}', values: 100x30}
      - {series: 'commonpool_capacity{job="commonpool", instance="b", pool="two", resource="r"}', values: 100x30}
      - {series: 'commonpool_unmet_want{job="commonpool", instance="a", pool="two", resource="r"}', values: 50x30}
      - {series: 'commonpool_unmet_want{job="commonpool", instance="b", pool="two", resource="r"}', values: 50x30}
      - {series: 'commonpool_utilization_ratio{job="commonpool", instance="a", pool="two", resource="r"}', values: 1x30}
      - {series: 'commonpool_utilization_ratio{job="commonpool", instance="b", pool="two", resource="r"}', values: 1x30}
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="fine", resource="r"}', values: 100x30}
      - {series: 'commonpool_capacity{job="commonpool", instance="b", pool="fine", resource="r"}', values: 100x30}
      - {series: 'commonpool_unmet_want{job="commonpool", instance="a", pool="fine", resource="r"}', values: 20x30}
      - {series: 'commonpool_unmet_want{job="commonpool", instance="b", pool="fine", resource="r"}', values: 20x30}
      - {series: 'commonpool_utilization_ratio{job="commonpool", instance="a", pool="fine", resource="r"}', values: 1x30}
      - {series: 'commonpool_utilization_ratio{job="commonpool", instance="b", pool="fine", resource="r"}', values: 1x30}
      # A tenant's max is what holds it back.
      - {series: 'commonpool_capacity{job="commonpool", instance="a", pool="capped", resource="r"}', values: 100x30}
      - {series: 'commonpool_unmet_want{job="commonpool", instance="a", pool="capped", resource="r"}', values: 50x30}
      - {series: 'commonpool_utilization_ratio{job="commonpool", instance="a", pool="capped", resource="r"}', values: 0.5x30}
    alert_rule_test:
      - {alertname: CommonpoolPoolSaturated, eval_time: 29m, exp_alerts: []}
      - alertname: CommonpoolPoolSaturated
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: info, job: commonpool, pool: one, resource: r}
            exp_annotations:
              summary: Tenants want 50% more of one/r than there is.
              runbook_url: docs/guides/runbook.md#commonpoolpoolsaturated
          - exp_labels: {severity: info, job: commonpool, pool: two, resource: r}
            exp_annotations:
              summary: Tenants want 50% more of two/r than there is.
              runbook_url: docs/guides/runbook.md#commonpoolpoolsaturated

  - name: an override outlasts its incident
    interval: 4m
    input_series:
      - {series: 'commonpool_capacity_overridden{job="commonpool", instance="a", pool="one", resource="r"}', values: 1x90 0}
      - {series: 'commonpool_capacity_overridden{job="commonpool", instance="a", pool="two", resource="r"}', values: 1x45 stale}
      - {series: 'commonpool_capacity_overridden{job="commonpool", instance="b", pool="two", resource="r"}', values: _x45 1x45 0}
      - {series: 'commonpool_capacity_overridden{job="commonpool", instance="a", pool="fine", resource="r"}', values: 1x60 0x30}
    alert_rule_test:
      - {alertname: CommonpoolOverrideLeftOn, eval_time: 5h59m, exp_alerts: []}
      - alertname: CommonpoolOverrideLeftOn
        eval_time: 6h
        exp_alerts:
          - exp_labels: {severity: info, job: commonpool, pool: one, resource: r}
            exp_annotations:
              summary: An override still hides the configured capacity of one/r.
              runbook_url: docs/guides/runbook.md#commonpooloverridelefton
          - exp_labels: {severity: info, job: commonpool, pool: two, resource: r}
            exp_annotations:
              summary: An override still hides the configured capacity of two/r.
              runbook_url: docs/guides/runbook.md#commonpooloverridelefton
      - {alertname: CommonpoolOverrideLeftOn, eval_time: 6h5m, exp_alerts: []}
