# A limit's alerts last through missing data, and end only on good news.
rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: a limit is neared, broken and kept again, on two replicas
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="cvar",horizon="1h",confidence="0.99",instance="a"}'
        values: 0.5 0.9 0.9 1.5 0.5 0.5
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="cvar",horizon="1h",confidence="0.99",instance="b"}'
        values: 0.5 0.9 0.9 1.4 0.5 0.5
    alert_rule_test:
      - { eval_time: 1m, alertname: TailwatchLimitNear, exp_alerts: [] } # pending
      - { eval_time: 5m, alertname: TailwatchLimitNear, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchLimitNear
        exp_alerts:
          - exp_labels: { portfolio: main, measure: cvar, horizon: 1h, confidence: "0.99", severity: warning }
            exp_annotations:
              summary: "main: 1h cvar 0.99 is at 90% of its limit"
              runbook: docs/runbook.md#tailwatchlimitnear
      - { eval_time: 2m, alertname: TailwatchLimitBreached, exp_alerts: [] } # within it
      - { eval_time: 5m, alertname: TailwatchLimitBreached, exp_alerts: [] } # resolved
      - eval_time: 3m # firing, once
        alertname: TailwatchLimitBreached
        exp_alerts:
          - exp_labels: { portfolio: main, measure: cvar, horizon: 1h, confidence: "0.99", severity: critical }
            exp_annotations:
              summary: "main: 1h cvar 0.99 is at 150% of its limit"
              proposal: none
              runbook: docs/runbook.md#tailwatchlimitbreached

  - name: the figure goes stale, then the daemon dies, then it returns without the limit
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x20
      - series: 'tailwatch_limit_usd{portfolio="main",measure="cvar",horizon="1h",confidence="0.99"}'
        values: 100x9 stale
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="cvar",horizon="1h",confidence="0.99"}'
        values: 1.5 1.5 stale
    alert_rule_test:
      - { eval_time: 22m, alertname: TailwatchLimitBreached, exp_alerts: [] } # resolved
      - eval_time: 9m # missing data
        alertname: TailwatchLimitBreached
        exp_alerts:
          - exp_labels: { portfolio: main, measure: cvar, horizon: 1h, confidence: "0.99", severity: critical }
            exp_annotations:
              summary: "main: 1h cvar 0.99 is at 150% of its limit"
              proposal: none
              runbook: docs/runbook.md#tailwatchlimitbreached
      - eval_time: 19m # missing daemon
        alertname: TailwatchLimitBreached
        exp_alerts:
          - exp_labels: { portfolio: main, measure: cvar, horizon: 1h, confidence: "0.99", severity: critical }
            exp_annotations:
              summary: "main: 1h cvar 0.99 is at 150% of its limit"
              proposal: none
              runbook: docs/runbook.md#tailwatchlimitbreached
      - { eval_time: 22m, alertname: TailwatchLimitNear, exp_alerts: [] } # resolved
      - eval_time: 9m # missing data
        alertname: TailwatchLimitNear
        exp_alerts:
          - exp_labels: { portfolio: main, measure: cvar, horizon: 1h, confidence: "0.99", severity: warning }
            exp_annotations:
              summary: "main: 1h cvar 0.99 is at 150% of its limit"
              runbook: docs/runbook.md#tailwatchlimitnear
      - eval_time: 19m # missing daemon
        alertname: TailwatchLimitNear
        exp_alerts:
          - exp_labels: { portfolio: main, measure: cvar, horizon: 1h, confidence: "0.99", severity: warning }
            exp_annotations:
              summary: "main: 1h cvar 0.99 is at 150% of its limit"
              runbook: docs/runbook.md#tailwatchlimitnear

  - name: a scenario has a limit, and a hedge is proposed
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="stress",horizon="1h",scenario="crash",statistic="median"}'
        values: 2
      - series: 'tailwatch_hedge_proposal_quantity{portfolio="main",symbol="BTCUSDT",category="linear"}'
        values: -0.742
      - series: 'tailwatch_hedge_proposal_quantity{portfolio="main",symbol="ETHUSDT",category="spot"}'
        values: 1411110
    alert_rule_test:
      - eval_time: 0m # firing
        alertname: TailwatchLimitBreached
        exp_alerts:
          - exp_labels: { portfolio: main, measure: stress, horizon: 1h, scenario: crash, statistic: median, severity: critical }
            exp_annotations:
              summary: "main: 1h stress crash is at 200% of its limit"
              proposal: Sell 0.742 BTCUSDT, Buy 1411110 ETHUSDT spot
              runbook: docs/runbook.md#tailwatchlimitbreached

  - name: one limit is unknown on every replica, and another on only one
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x20
      - series: 'tailwatch_limit_unknown{portfolio="main",measure="stress",horizon="1h",statistic="median",scenario="replay",instance="a"}'
        values: 1x9 stale _x10 0x9
      - series: 'tailwatch_limit_unknown{portfolio="main",measure="stress",horizon="1h",statistic="median",scenario="crash",instance="a"}'
        values: 1x9 stale
      - series: 'tailwatch_limit_unknown{portfolio="main",measure="stress",horizon="1h",statistic="median",scenario="crash",instance="b"}'
        values: 0x9 stale
    alert_rule_test:
      - { eval_time: 4m, alertname: TailwatchLimitUnknown, exp_alerts: [] } # pending
      - { eval_time: 22m, alertname: TailwatchLimitUnknown, exp_alerts: [] } # resolved
      - eval_time: 5m # firing
        alertname: TailwatchLimitUnknown
        exp_alerts: &limitunknown
          - exp_labels: { portfolio: main, measure: stress, horizon: 1h, scenario: replay, statistic: median, severity: warning }
            exp_annotations:
              summary: "main: the limit on 1h stress replay is not being watched, as its figure is unknown"
              runbook: docs/runbook.md#tailwatchlimitunknown
      - { eval_time: 19m, alertname: TailwatchLimitUnknown, exp_alerts: *limitunknown } # missing daemon
