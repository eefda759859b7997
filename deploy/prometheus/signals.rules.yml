# An example, off by default: add this file to rule_files to have it. If the model is right, a pair
# is this far out about 0.3% of the time.
groups:
  - name: tailwatch.signals
    interval: 5s
    rules:
      - alert: TailwatchPairDiverged
        expr: abs(avg by (pair, horizon) (tailwatch_pair_divergence_z{horizon="1h"})) > 3
        labels:
          severity: info
        annotations:
          summary: >-
            {{ $labels.pair }} has drifted {{ $value | printf "%.1f" }} standard deviations apart
