rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: a release will break one limit, and the calendar runs out
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x20
      - series: 'tailwatch_event_enters_seconds{horizon="1h",instance="a"}'
        values: 3900-60x9 stale _x10 90000x9
      - series: 'tailwatch_event_limit_use_ratio{portfolio="main",measure="var",horizon="1h",confidence="0.99",instance="a"}'
        values: 1.5x9 stale _x10 1.5x9
      - series: 'tailwatch_event_limit_use_ratio{portfolio="small",measure="var",horizon="1h",confidence="0.99",instance="a"}'
        values: 0.9x9 stale _x10 0.9x9
      - series: 'tailwatch_calendar_left_seconds{instance="a"}'
        values: 2592001 864000x8 stale _x10 9000000x9
    alert_rule_test:
      - { eval_time: 4m, alertname: TailwatchLimitBreachAhead, exp_alerts: [] } # over an hour ahead
      - eval_time: 5m # firing
        alertname: TailwatchLimitBreachAhead
        exp_alerts: &ahead
          - exp_labels: { portfolio: main, measure: var, horizon: 1h, confidence: "0.99", severity: warning }
            exp_annotations:
              summary: "main: 1h var 0.99 will reach 150% of its limit at the next scheduled event"
              runbook: docs/runbook.md#tailwatchlimitbreachahead
      - { eval_time: 19m, alertname: TailwatchLimitBreachAhead, exp_alerts: *ahead } # missing daemon
      - { eval_time: 23m, alertname: TailwatchLimitBreachAhead, exp_alerts: [] } # the event has passed
      - { eval_time: 0m, alertname: TailwatchCalendarEnding, exp_alerts: [] } # over 30 days
      - eval_time: 2m # firing
        alertname: TailwatchCalendarEnding
        exp_alerts: &ending
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The calendar of releases ends in 10d 0h 0m 0s
              runbook: docs/runbook.md#tailwatchcalendarending
      - { eval_time: 19m, alertname: TailwatchCalendarEnding, exp_alerts: *ending } # missing daemon
      - { eval_time: 23m, alertname: TailwatchCalendarEnding, exp_alerts: [] } # resolved
