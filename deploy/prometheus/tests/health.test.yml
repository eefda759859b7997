# Data and daemons that go missing.
rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: risk goes stale
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x4 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x4 stale _x10 1x20
      - series: 'tailwatch_risk_updated_timestamp_seconds{portfolio="main",horizon="1h"}'
        values: 0 60 60 60 60 stale _x10 960+60x5
    alert_rule_test:
      - { eval_time: 2m, alertname: TailwatchRiskStale, exp_alerts: [] } # fresh
      - { eval_time: 18m, alertname: TailwatchRiskStale, exp_alerts: [] } # resolved
      - eval_time: 4m # firing
        alertname: TailwatchRiskStale
        exp_alerts:
          - exp_labels: { portfolio: main, horizon: 1h, severity: critical }
            exp_annotations:
              summary: "The 1h risk of main is 3m 0s old"
              runbook: docs/runbook.md#tailwatchriskstale
      - eval_time: 14m # missing daemon
        alertname: TailwatchRiskStale
        exp_alerts:
          - exp_labels: { portfolio: main, horizon: 1h, severity: critical }
            exp_annotations:
              summary: "The 1h risk of main is 13m 0s old"
              runbook: docs/runbook.md#tailwatchriskstale

  - name: one of two replicas is stale
    interval: 1m
    input_series:
      - series: 'tailwatch_risk_updated_timestamp_seconds{portfolio="main",horizon="1h",instance="a"}'
        values: 0x9
      - series: 'tailwatch_risk_updated_timestamp_seconds{portfolio="main",horizon="1h",instance="b"}'
        values: 0+60x9
    alert_rule_test:
      - { eval_time: 8m, alertname: TailwatchRiskStale, exp_alerts: [] } # the other is fresh

  - name: risk is never published
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x12 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x12 stale _x10 1x20
      - series: 'tailwatch_risk_unavailable{portfolio="main",horizon="1h",reason="short_history"}'
        values: 1x12 stale _x10 0x5
    alert_rule_test:
      - { eval_time: 5m, alertname: TailwatchRiskMissing, exp_alerts: [] } # pending
      - { eval_time: 26m, alertname: TailwatchRiskMissing, exp_alerts: [] } # resolved
      - eval_time: 11m # firing
        alertname: TailwatchRiskMissing
        exp_alerts:
          - exp_labels: { portfolio: main, horizon: 1h, reason: short_history, severity: warning }
            exp_annotations:
              summary: "main has no 1h risk: short_history"
              runbook: docs/runbook.md#tailwatchriskmissing
      - eval_time: 22m # missing daemon
        alertname: TailwatchRiskMissing
        exp_alerts:
          - exp_labels: { portfolio: main, horizon: 1h, reason: short_history, severity: warning }
            exp_annotations:
              summary: "main has no 1h risk: short_history"
              runbook: docs/runbook.md#tailwatchriskmissing

  - name: the feed goes silent
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_feed_age_seconds{symbol="SOLUSDT",category="linear"}'
        values: 1 30 90 stale _x10 1x5
    alert_rule_test:
      - { eval_time: 1m, alertname: TailwatchFeedStale, exp_alerts: [] } # a short silence
      - { eval_time: 16m, alertname: TailwatchFeedStale, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchFeedStale
        exp_alerts:
          - exp_labels: { symbol: SOLUSDT, category: linear, severity: warning }
            exp_annotations:
              summary: "SOLUSDT has been silent for 1m 30s"
              runbook: docs/runbook.md#tailwatchfeedstale
      - eval_time: 12m # missing daemon
        alertname: TailwatchFeedStale
        exp_alerts:
          - exp_labels: { symbol: SOLUSDT, category: linear, severity: warning }
            exp_annotations:
              summary: "SOLUSDT has been silent for 1m 30s"
              runbook: docs/runbook.md#tailwatchfeedstale

  - name: fits fail
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x17 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x17 stale _x10 1x20
      - series: 'tailwatch_fit_failing{horizon="1h"}'
        values: 1x17 stale _x10 0x5
      - series: 'tailwatch_fit_age_seconds{horizon="1h"}'
        values: 7200x17 stale
    alert_rule_test:
      - { eval_time: 5m, alertname: TailwatchFitsFailing, exp_alerts: [] } # pending
      - { eval_time: 31m, alertname: TailwatchFitsFailing, exp_alerts: [] } # resolved
      - eval_time: 16m # firing
        alertname: TailwatchFitsFailing
        exp_alerts:
          - exp_labels: { horizon: 1h, severity: warning }
            exp_annotations:
              summary: "The latest 1h fit failed; the one that is serving is 2h 0m 0s old"
              runbook: docs/runbook.md#tailwatchfitsfailing
      - eval_time: 27m # missing daemon
        alertname: TailwatchFitsFailing
        exp_alerts:
          - exp_labels: { horizon: 1h, severity: warning }
            exp_annotations:
              summary: "The latest 1h fit failed; the one that is serving is ? old"
              runbook: docs/runbook.md#tailwatchfitsfailing

  - name: a position is unpriced, and then removed
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_position_unpriced{portfolio="main",symbol="NOPE",category="linear"}'
        values: 0 1 1 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchPositionUnpriced, exp_alerts: [] } # priced
      - { eval_time: 16m, alertname: TailwatchPositionUnpriced, exp_alerts: [] } # resolved
      - eval_time: 1m # firing
        alertname: TailwatchPositionUnpriced
        exp_alerts:
          - exp_labels: { portfolio: main, symbol: NOPE, category: linear, severity: critical }
            exp_annotations:
              summary: "main has no figures, as its linear position in NOPE is unpriced"
              runbook: docs/runbook.md#tailwatchpositionunpriced
      - eval_time: 12m # missing daemon
        alertname: TailwatchPositionUnpriced
        exp_alerts:
          - exp_labels: { portfolio: main, symbol: NOPE, category: linear, severity: critical }
            exp_annotations:
              summary: "main has no figures, as its linear position in NOPE is unpriced"
              runbook: docs/runbook.md#tailwatchpositionunpriced

  - name: the daemon dies and returns
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
    alert_rule_test:
      - { eval_time: 2m, alertname: TailwatchDown, exp_alerts: [] } # up
      - { eval_time: 16m, alertname: TailwatchDown, exp_alerts: [] } # resolved
      - eval_time: 5m # firing
        alertname: TailwatchDown
        exp_alerts:
          - exp_labels: { job: tailwatch, instance: a, severity: critical }
            exp_annotations:
              summary: "The daemon at a does not answer"
              runbook: docs/runbook.md#tailwatchdown
      - { eval_time: 2m, alertname: TailwatchAbsent, exp_alerts: [] } # up
      - { eval_time: 16m, alertname: TailwatchAbsent, exp_alerts: [] } # resolved
      - eval_time: 5m # firing
        alertname: TailwatchAbsent
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "No Tailwatch daemon is being scraped, so no risk is being watched"
              runbook: docs/runbook.md#tailwatchabsent
      - eval_time: 16m # it never resolves
        alertname: TailwatchWatchdog
        exp_alerts:
          - exp_labels: { severity: none }
            exp_annotations:
              summary: "Prometheus and Alertmanager are working"
              runbook: docs/runbook.md#tailwatchwatchdog

  - name: nothing is scraped at all
    interval: 1m
    input_series:
      - series: 'up{job="other"}'
        values: 0x9
    alert_rule_test:
      - { eval_time: 5m, alertname: TailwatchDown, exp_alerts: [] } # missing data is left to TailwatchAbsent
      - eval_time: 5m # missing data
        alertname: TailwatchAbsent
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: "No Tailwatch daemon is being scraped, so no risk is being watched"
              runbook: docs/runbook.md#tailwatchabsent
      - eval_time: 5m # missing data
        alertname: TailwatchWatchdog
        exp_alerts:
          - exp_labels: { severity: none }
            exp_annotations:
              summary: "Prometheus and Alertmanager are working"
              runbook: docs/runbook.md#tailwatchwatchdog

  - name: positions fault
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_positions_fault{portfolio="main",source="file"}'
        values: 0 1 1 stale _x10 0x5
    alert_rule_test:
      - { eval_time: 1m, alertname: TailwatchPositionsRefused, exp_alerts: [] } # pending
      - { eval_time: 16m, alertname: TailwatchPositionsRefused, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchPositionsRefused
        exp_alerts:
          - exp_labels: { portfolio: main, source: file, severity: warning }
            exp_annotations:
              summary: "Newer positions of main cannot be read from its file"
              runbook: docs/runbook.md#tailwatchpositionsrefused
      - eval_time: 12m # missing daemon
        alertname: TailwatchPositionsRefused
        exp_alerts:
          - exp_labels: { portfolio: main, source: file, severity: warning }
            exp_annotations:
              summary: "Newer positions of main cannot be read from its file"
              runbook: docs/runbook.md#tailwatchpositionsrefused

  - name: settings fault
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_settings_fault{}'
        values: 0 1 1 stale _x10 0x5
    alert_rule_test:
      - { eval_time: 1m, alertname: TailwatchSettingsRefused, exp_alerts: [] } # pending
      - { eval_time: 16m, alertname: TailwatchSettingsRefused, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchSettingsRefused
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "The new settings were refused, and the old ones stay in force"
              runbook: docs/runbook.md#tailwatchsettingsrefused
      - eval_time: 12m # missing daemon
        alertname: TailwatchSettingsRefused
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "The new settings were refused, and the old ones stay in force"
              runbook: docs/runbook.md#tailwatchsettingsrefused

  - name: a delisting draws near
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x70
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x70
      - series: 'tailwatch_delisting_seconds{portfolio="main",symbol="OLDUSDT",category="linear"}'
        values: 700000 86400 86400 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchDelisting, exp_alerts: [] }
      - { eval_time: 16m, alertname: TailwatchDelisting, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchDelisting
        exp_alerts:
          - exp_labels: { severity: warning, portfolio: main, symbol: OLDUSDT, category: linear }
            exp_annotations:
              summary: "main holds OLDUSDT, which stops trading in 1d 0h 0m 0s"
              runbook: docs/runbook.md#tailwatchdelisting
      - eval_time: 12m # missing daemon
        alertname: TailwatchDelisting
        exp_alerts:
          - exp_labels: { severity: warning, portfolio: main, symbol: OLDUSDT, category: linear }
            exp_annotations:
              summary: "main holds OLDUSDT, which stops trading in 1d 0h 0m 0s"
              runbook: docs/runbook.md#tailwatchdelisting

  - name: a full disk
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x70
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x70
      - series: 'tailwatch_storage_failing{}'
        values: 0 1 1 stale _x10 0x5
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchStorageFailing, exp_alerts: [] }
      - { eval_time: 16m, alertname: TailwatchStorageFailing, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchStorageFailing
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "The state cannot be written; risk is still published, but a restart would lose what is new"
              runbook: docs/runbook.md#tailwatchstoragefailing
      - eval_time: 12m # missing daemon
        alertname: TailwatchStorageFailing
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "The state cannot be written; risk is still published, but a restart would lose what is new"
              runbook: docs/runbook.md#tailwatchstoragefailing

  - name: a damaged file at the start
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x70
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x70
      - series: 'tailwatch_storage_set_aside_total{}'
        values: _ 1 1 stale _x10 1x70
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchStateSetAside, exp_alerts: [] }
      - { eval_time: 80m, alertname: TailwatchStateSetAside, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchStateSetAside
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "An unusable state file was set aside; what could be read of it was kept"
              runbook: docs/runbook.md#tailwatchstatesetaside
      - eval_time: 12m # missing daemon
        alertname: TailwatchStateSetAside
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: "An unusable state file was set aside; what could be read of it was kept"
              runbook: docs/runbook.md#tailwatchstatesetaside

  - name: figures are in doubt, then stale, then gone with their daemon, and then sound
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x20
      - series: 'tailwatch_risk_in_doubt{portfolio="main",horizon="1h"}'
        values: 1x6 0x2 stale _x10 0x9
      - series: 'tailwatch_risk_unavailable{portfolio="main",horizon="1h",reason="stale"}'
        values: 0x6 1x2 stale _x10 0x9
    alert_rule_test:
      - { eval_time: 4m, alertname: TailwatchRiskInDoubt, exp_alerts: [] } # pending
      - { eval_time: 22m, alertname: TailwatchRiskInDoubt, exp_alerts: [] } # resolved
      - eval_time: 9m # missing data
        alertname: TailwatchRiskInDoubt
        exp_alerts: &riskindoubt
          - exp_labels: { portfolio: main, severity: warning }
            exp_annotations:
              summary: "The figures of main are in doubt"
              runbook: docs/runbook.md#tailwatchriskindoubt
      - { eval_time: 19m, alertname: TailwatchRiskInDoubt, exp_alerts: *riskindoubt } # missing daemon
