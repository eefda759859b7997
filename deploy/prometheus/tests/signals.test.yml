rule_files: [../signals.rules.yml]
evaluation_interval: 1m

tests:
  - name: a pair drifts apart
    interval: 1m
    input_series:
      - series: 'tailwatch_pair_divergence_z{pair="A/B",horizon="1h"}'
        values: 1 -3.5 -2 4 stale
    alert_rule_test:
      - { eval_time: 2m, alertname: TailwatchPairDiverged, exp_alerts: [] } # resolved
      - { eval_time: 5m, alertname: TailwatchPairDiverged, exp_alerts: [] } # missing
      - eval_time: 1m # firing
        alertname: TailwatchPairDiverged
        exp_alerts:
          - exp_labels: { severity: info, pair: A/B, horizon: 1h }
            exp_annotations:
              summary: "A/B has drifted 3.5 standard deviations apart"
