# A firm's limits page with dollars and notes, and its positions are in the totals once.
rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: two coins' limits, of which one is broken and one is near its own warning level
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="firm",measure="exposure",coin="SOL",instance="a"}'
        values: 1.2x9
      - series: 'tailwatch_limit_figure_usd{portfolio="firm",measure="exposure",coin="SOL",instance="a"}'
        values: 1200000x9
      - series: 'tailwatch_limit_usd{portfolio="firm",measure="exposure",coin="SOL",instance="a"}'
        values: 1000000x9
      - series: 'tailwatch_limit_note_info{portfolio="firm",measure="exposure",coin="SOL",note="Agreed {{ in }} 2026",instance="a"}'
        values: 1x9
      - series: 'tailwatch_limit_use_ratio{portfolio="firm",measure="exposure",coin="ETH",instance="a"}'
        values: 0.6x9
      - series: 'tailwatch_limit_warn_ratio{portfolio="firm",measure="exposure",coin="ETH",instance="a"}'
        values: 0.5x9
      - series: 'tailwatch_limit_use_ratio{portfolio="firm",measure="leverage",instance="a"}'
        values: 0.85x4 1.1x5
      - series: 'tailwatch_limit_warn_ratio{portfolio="firm",measure="leverage",instance="a"}'
        values: 0.9x9
      - series: 'tailwatch_limit_figure_usd{portfolio="firm",measure="leverage",instance="a"}'
        values: 3300000x9
    alert_rule_test:
      - eval_time: 3m
        alertname: TailwatchLimitNear
        exp_alerts:
          - exp_labels: { portfolio: firm, measure: exposure, coin: SOL, severity: warning }
            exp_annotations:
              summary: &sol "firm: exposure SOL is at 120% of its limit: $1200000 against $1000000. Agreed {{ in }} 2026"
              runbook: docs/runbook.md#tailwatchlimitnear
          - exp_labels: { portfolio: firm, measure: exposure, coin: ETH, severity: warning }
            exp_annotations:
              summary: "firm: exposure ETH is at 60% of its limit"
              runbook: docs/runbook.md#tailwatchlimitnear
      - eval_time: 6m
        alertname: TailwatchLimitBreached
        exp_alerts:
          - exp_labels: { portfolio: firm, measure: exposure, coin: SOL, severity: critical }
            exp_annotations: { summary: *sol, proposal: none, runbook: docs/runbook.md#tailwatchlimitbreached }
          - exp_labels: { portfolio: firm, measure: leverage, severity: critical }
            exp_annotations:
              summary: "firm: leverage is at 110% of its limit: $3300000"
              proposal: none
              runbook: docs/runbook.md#tailwatchlimitbreached

  - name: a firm of two books
    interval: 1m
    input_series:
      - { series: 'tailwatch_gross_exposure_usd{portfolio="firm"}', values: 30x3 }
      - { series: 'tailwatch_gross_exposure_usd{portfolio="a"}', values: 10x3 }
      - { series: 'tailwatch_gross_exposure_usd{portfolio="b"}', values: 20x3 }
      - { series: 'tailwatch_exposure_usd{portfolio="firm",symbol="BTCUSDT",category="linear"}', values: 10x3 }
      - { series: 'tailwatch_exposure_usd{portfolio="a",symbol="BTCUSDT",category="linear"}', values: 10x3 }
      - { series: 'tailwatch_portfolio_in_totals{portfolio="firm"}', values: 0x3 }
      - { series: 'tailwatch_portfolio_in_totals{portfolio="a"}', values: 1x3 }
    promql_expr_test:
      - { expr: "sum(tailwatch:gross_exposure_usd:sum)", eval_time: 2m, exp_samples: [{ labels: "{}", value: 30 }] }
      - { expr: "sum(tailwatch:exposure_usd:sum)", eval_time: 2m, exp_samples: [{ labels: "{}", value: 10 }] }
