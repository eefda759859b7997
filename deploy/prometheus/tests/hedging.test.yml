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

  - name: a hedge is left behind
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_hedge_unneeded_usd{portfolio="main",reason="uncovered"}'
        values: _x3 50000x6 stale
    alert_rule_test:
      - { eval_time: 3m, alertname: TailwatchHedgeLeftBehind, exp_alerts: [] } # pending
      - { eval_time: 6m, alertname: TailwatchHedgeUnneeded, exp_alerts: [] }
      - { eval_time: 25m, alertname: TailwatchHedgeLeftBehind, exp_alerts: [] } # resolved
      - eval_time: 6m # firing
        alertname: TailwatchHedgeLeftBehind
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "50000 dollars of a hedge of main have nothing left to cover, or add risk"
              runbook: docs/runbook.md#tailwatchhedgeleftbehind
      - eval_time: 19m # missing daemon
        alertname: TailwatchHedgeLeftBehind
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "50000 dollars of a hedge of main have nothing left to cover, or add risk"
              runbook: docs/runbook.md#tailwatchhedgeleftbehind

  - name: a hedge is no longer needed
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_hedge_unneeded_usd{portfolio="main",reason="calm"}'
        values: _x3 50000x6 stale
    alert_rule_test:
      - { eval_time: 3m, alertname: TailwatchHedgeUnneeded, exp_alerts: [] } # pending
      - { eval_time: 6m, alertname: TailwatchHedgeLeftBehind, exp_alerts: [] }
      - { eval_time: 25m, alertname: TailwatchHedgeUnneeded, exp_alerts: [] } # resolved
      - eval_time: 6m # firing
        alertname: TailwatchHedgeUnneeded
        exp_alerts:
          - exp_labels: { portfolio: main, severity: warning }
            exp_annotations:
              summary: "50000 dollars of a hedge of main are no longer needed"
              runbook: docs/runbook.md#tailwatchhedgeunneeded
      - eval_time: 19m # missing daemon
        alertname: TailwatchHedgeUnneeded
        exp_alerts:
          - exp_labels: { portfolio: main, severity: warning }
            exp_annotations:
              summary: "50000 dollars of a hedge of main are no longer needed"
              runbook: docs/runbook.md#tailwatchhedgeunneeded

  - name: a hedge is in doubt, and a clock is wrong
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a",source="bybit"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_hedge_in_doubt{portfolio="main"}'
        values: 0x2 1x6 stale _x10 0x30
      - series: 'tailwatch_clock_offset_seconds{instance="a"}'
        values: 0x2 -120x6 stale _x10 0x30
    alert_rule_test:
      - { eval_time: 2m, alertname: TailwatchHedgeInDoubt, exp_alerts: [] }
      - { eval_time: 25m, alertname: TailwatchHedgeInDoubt, exp_alerts: [] } # resolved
      - eval_time: 19m # missing daemon
        alertname: TailwatchHedgeInDoubt
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "It is unknown what part of a position of main is a hedge, so none of it is lifted"
              runbook: docs/runbook.md#tailwatchhedgeindoubt
      - { eval_time: 2m, alertname: TailwatchClockWrong, exp_alerts: [] }
      - { eval_time: 25m, alertname: TailwatchClockWrong, exp_alerts: [] } # resolved
      - eval_time: 19m # missing daemon
        alertname: TailwatchClockWrong
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "A daemon's clock is 2m 0s from Bybit's"
              runbook: docs/runbook.md#tailwatchclockwrong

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

  - name: positions are unsure
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_positions_unsure{portfolio="main"}'
        values: 0 1x8 stale _x10 0x9
    alert_rule_test:
      - { eval_time: 3m, alertname: TailwatchPositionsUnsure, exp_alerts: [] } # pending
      - { eval_time: 25m, alertname: TailwatchPositionsUnsure, exp_alerts: [] } # resolved
      - eval_time: 6m # firing
        alertname: TailwatchPositionsUnsure
        exp_alerts:
          - exp_labels: { portfolio: main, severity: warning }
            exp_annotations:
              summary: "The positions of main cannot be confirmed, so its figures are in doubt and no hedge is proposed"
              runbook: docs/runbook.md#tailwatchpositionsunsure
      - eval_time: 19m # missing daemon
        alertname: TailwatchPositionsUnsure
        exp_alerts:
          - exp_labels: { portfolio: main, severity: warning }
            exp_annotations:
              summary: "The positions of main cannot be confirmed, so its figures are in doubt and no hedge is proposed"
              runbook: docs/runbook.md#tailwatchpositionsunsure

  - name: a breach goes unhedged, for one reason and then another
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_breach_unhedged_seconds{portfolio="main",reason="prices"}'
        values: _ 20 80 stale
      - series: 'tailwatch_breach_unhedged_seconds{portfolio="main",reason="undelivered"}'
        values: _x3 140+60x6 stale
    alert_rule_test:
      - { eval_time: 1m, alertname: TailwatchBreachUnhedged, exp_alerts: [] } # too short
      - { eval_time: 22m, alertname: TailwatchBreachUnhedged, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchBreachUnhedged
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "main has been over a limit with no hedge on its way for 1m 20s: prices"
              runbook: docs/runbook.md#tailwatchbreachunhedged
      - eval_time: 3m # the same alert
        alertname: TailwatchBreachUnhedged
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "main has been over a limit with no hedge on its way for 2m 20s: undelivered"
              runbook: docs/runbook.md#tailwatchbreachunhedged
      - eval_time: 19m # missing daemon
        alertname: TailwatchBreachUnhedged
        exp_alerts:
          - exp_labels: { portfolio: main, severity: critical }
            exp_annotations:
              summary: "main has been over a limit with no hedge on its way for 8m 20s: the daemon is not reporting"
              runbook: docs/runbook.md#tailwatchbreachunhedged

  - name: a key nears its expiry, passes it, and is replaced
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x30
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x30
      - series: 'tailwatch_key_expiry_seconds{account="live"}'
        values: 1300000 86400x7 -60 stale _x12 7000000x5
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchKeyExpiring, exp_alerts: [] } # over 14 days
      - { eval_time: 24m, alertname: TailwatchKeyExpiring, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchKeyExpiring
        exp_alerts:
          - exp_labels: { account: live, severity: warning }
            exp_annotations:
              summary: "The API key of live expires in 1d 0h 0m 0s"
              runbook: docs/runbook.md#tailwatchkeyexpiring
      - eval_time: 19m # missing daemon
        alertname: TailwatchKeyExpiring
        exp_alerts:
          - exp_labels: { account: live, severity: warning }
            exp_annotations:
              summary: "The API key of live has expired"
              runbook: docs/runbook.md#tailwatchkeyexpiring
      - eval_time: 22m # restarted, and yet to ask Bybit
        alertname: TailwatchKeyExpiring
        exp_alerts:
          - exp_labels: { account: live, severity: warning }
            exp_annotations:
              summary: "The API key of live has expired"
              runbook: docs/runbook.md#tailwatchkeyexpiring
