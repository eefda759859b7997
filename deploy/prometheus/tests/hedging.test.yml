# Hedges that cannot be proposed or delivered, and posts that fail.
rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: hedge blocked
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_hedge_blocked{portfolio="main"}'
        values: 0 1x8 stale _x10 0x9
    alert_rule_test:
      - { eval_time: 3m, alertname: TailwatchHedgeBlocked, exp_alerts: [] } # pending
      - { eval_time: 25m, alertname: TailwatchHedgeBlocked, exp_alerts: [] } # resolved
      - eval_time: 6m # firing
        alertname: TailwatchHedgeBlocked
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "No hedge could be proposed for main, as its data are stale or incomplete"
              runbook: docs/runbook.md#tailwatchhedgeblocked
      - eval_time: 19m # missing daemon
        alertname: TailwatchHedgeBlocked
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "No hedge could be proposed for main, as its data are stale or incomplete"
              runbook: docs/runbook.md#tailwatchhedgeblocked

  - name: hedge posts fail
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_hedge_posts_total{result="error"}'
        values: 0x4 2x4 stale _x10 0x9
    alert_rule_test:
      - { eval_time: 4m, alertname: TailwatchHedgePostsFailing, exp_alerts: [] } # none has failed
      - { eval_time: 27m, alertname: TailwatchHedgePostsFailing, exp_alerts: [] } # resolved
      - eval_time: 6m # firing
        alertname: TailwatchHedgePostsFailing
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "A hedge proposal could not be posted to its receiver"
              runbook: docs/runbook.md#tailwatchhedgepostsfailing
      - eval_time: 19m # missing daemon
        alertname: TailwatchHedgePostsFailing
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "A hedge proposal could not be posted to its receiver"
              runbook: docs/runbook.md#tailwatchhedgepostsfailing

  - name: alert posts fail
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_alert_posts_total{result="error"}'
        values: 5+2x9 stale _x10 0x9
    alert_rule_test:
      - { eval_time: 2m, alertname: TailwatchAlertPostsFailing, exp_alerts: [] } # pending
      - { eval_time: 25m, alertname: TailwatchAlertPostsFailing, exp_alerts: [] } # resolved
      - eval_time: 6m # firing
        alertname: TailwatchAlertPostsFailing
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "A daemon cannot post its alerts to an Alertmanager peer"
              runbook: docs/runbook.md#tailwatchalertpostsfailing
      - eval_time: 19m # missing daemon
        alertname: TailwatchAlertPostsFailing
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "A daemon cannot post its alerts to an Alertmanager peer"
              runbook: docs/runbook.md#tailwatchalertpostsfailing
