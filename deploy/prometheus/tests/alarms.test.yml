# Each alarm fires, outlasts the daemon, and resolves when the daemon says so.
rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: risk_surge
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_alarm_active{kind="risk_surge",subject="main"}'
        values: 0 1 1 stale _x10 0x5
      - series: 'tailwatch_alarm_evidence{kind="risk_surge",subject="main",name="multiple"}'
        values: _ 7.5 7.5 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchRiskSurge, exp_alerts: [] } # quiet
      - { eval_time: 16m, alertname: TailwatchRiskSurge, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchRiskSurge
        exp_alerts:
          - exp_labels: { kind: risk_surge, subject: main, severity: critical, portfolio: main }
            exp_annotations:
              summary: "The VaR of main has surged to 7.5 times its usual level"
              runbook: docs/runbook.md#tailwatchrisksurge
      - eval_time: 12m # missing daemon
        alertname: TailwatchRiskSurge
        exp_alerts:
          - exp_labels: { kind: risk_surge, subject: main, severity: critical, portfolio: main }
            exp_annotations:
              summary: "The VaR of main has surged to ? times its usual level"
              runbook: docs/runbook.md#tailwatchrisksurge

  - name: peg_lost
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_alarm_active{kind="peg_lost",subject="spot:USDEUSDT"}'
        values: 0 1 1 stale _x10 0x5
      - series: 'tailwatch_alarm_evidence{kind="peg_lost",subject="spot:USDEUSDT",name="price"}'
        values: _ 0.92 0.92 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchPegLost, exp_alerts: [] } # quiet
      - { eval_time: 16m, alertname: TailwatchPegLost, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchPegLost
        exp_alerts:
          - exp_labels: { kind: peg_lost, subject: "spot:USDEUSDT", severity: critical }
            exp_annotations:
              summary: "spot:USDEUSDT has lost its peg, and was at 0.9200"
              runbook: docs/runbook.md#tailwatchpeglost
      - eval_time: 12m # missing daemon
        alertname: TailwatchPegLost
        exp_alerts:
          - exp_labels: { kind: peg_lost, subject: "spot:USDEUSDT", severity: critical }
            exp_annotations:
              summary: "spot:USDEUSDT has lost its peg, and was at ?"
              runbook: docs/runbook.md#tailwatchpeglost

  - name: var_breaches
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_alarm_active{kind="var_breaches",subject="main"}'
        values: 0 1 1 stale _x10 0x5
      - series: 'tailwatch_alarm_evidence{kind="var_breaches",subject="main",name="breaches"}'
        values: _ 12 12 stale
      - series: 'tailwatch_alarm_evidence{kind="var_breaches",subject="main",name="expected"}'
        values: _ 2.5 2.5 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchVarBreaches, exp_alerts: [] } # quiet
      - { eval_time: 16m, alertname: TailwatchVarBreaches, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchVarBreaches
        exp_alerts:
          - exp_labels: { kind: var_breaches, subject: main, severity: critical, portfolio: main }
            exp_annotations:
              summary: "The VaR of main was broken 12 times, where 2.5 were expected"
              runbook: docs/runbook.md#tailwatchvarbreaches
      - eval_time: 12m # missing daemon
        alertname: TailwatchVarBreaches
        exp_alerts:
          - exp_labels: { kind: var_breaches, subject: main, severity: critical, portfolio: main }
            exp_annotations:
              summary: "The VaR of main was broken ? times, where ? were expected"
              runbook: docs/runbook.md#tailwatchvarbreaches

  - name: dependence_shift
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_alarm_active{kind="dependence_shift",subject="BTCUSDT/ETHUSDT"}'
        values: 0 1 1 stale _x10 0x5
      - series: 'tailwatch_alarm_evidence{kind="dependence_shift",subject="BTCUSDT/ETHUSDT",name="before"}'
        values: _ 0.81 0.81 stale
      - series: 'tailwatch_alarm_evidence{kind="dependence_shift",subject="BTCUSDT/ETHUSDT",name="after"}'
        values: _ 0.42 0.42 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchDependenceShift, exp_alerts: [] } # quiet
      - { eval_time: 16m, alertname: TailwatchDependenceShift, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchDependenceShift
        exp_alerts:
          - exp_labels: { kind: dependence_shift, subject: BTCUSDT/ETHUSDT, severity: warning }
            exp_annotations:
              summary: "The correlation of BTCUSDT/ETHUSDT has moved from 0.81 to 0.42"
              runbook: docs/runbook.md#tailwatchdependenceshift
      - eval_time: 12m # missing daemon
        alertname: TailwatchDependenceShift
        exp_alerts:
          - exp_labels: { kind: dependence_shift, subject: BTCUSDT/ETHUSDT, severity: warning }
            exp_annotations:
              summary: "The correlation of BTCUSDT/ETHUSDT has moved from ? to ?"
              runbook: docs/runbook.md#tailwatchdependenceshift

  - name: model_misfit
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_alarm_active{kind="model_misfit",subject="ETHUSDT"}'
        values: 0 1 1 stale _x10 0x5
      - series: 'tailwatch_alarm_evidence{kind="model_misfit",subject="ETHUSDT",name="log_odds"}'
        values: _ 11.5 11.5 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchModelMisfit, exp_alerts: [] } # quiet
      - { eval_time: 16m, alertname: TailwatchModelMisfit, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchModelMisfit
        exp_alerts:
          - exp_labels: { kind: model_misfit, subject: ETHUSDT, severity: warning }
            exp_annotations:
              summary: "The model no longer fits ETHUSDT, with log-odds of 11.5 against it"
              runbook: docs/runbook.md#tailwatchmodelmisfit
      - eval_time: 12m # missing daemon
        alertname: TailwatchModelMisfit
        exp_alerts:
          - exp_labels: { kind: model_misfit, subject: ETHUSDT, severity: warning }
            exp_annotations:
              summary: "The model no longer fits ETHUSDT, with log-odds of ? against it"
              runbook: docs/runbook.md#tailwatchmodelmisfit

  - name: family_change
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x2 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x2 stale _x10 1x20
      - series: 'tailwatch_alarm_active{kind="family_change",subject="BTCUSDT/ETHUSDT"}'
        values: 0 1 1 stale _x10 0x5
      - series: 'tailwatch_alarm_evidence{kind="family_change",subject="BTCUSDT/ETHUSDT",name="log_odds"}'
        values: _ 10.5 10.5 stale
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchFamilyChange, exp_alerts: [] } # quiet
      - { eval_time: 16m, alertname: TailwatchFamilyChange, exp_alerts: [] } # resolved
      - eval_time: 2m # firing
        alertname: TailwatchFamilyChange
        exp_alerts:
          - exp_labels: { kind: family_change, subject: BTCUSDT/ETHUSDT, severity: info }
            exp_annotations:
              summary: "Another copula family now predicts BTCUSDT/ETHUSDT better, by log-odds of 10.5"
              runbook: docs/runbook.md#tailwatchfamilychange
      - eval_time: 12m # missing daemon
        alertname: TailwatchFamilyChange
        exp_alerts:
          - exp_labels: { kind: family_change, subject: BTCUSDT/ETHUSDT, severity: info }
            exp_annotations:
              summary: "Another copula family now predicts BTCUSDT/ETHUSDT better, by log-odds of ?"
              runbook: docs/runbook.md#tailwatchfamilychange
