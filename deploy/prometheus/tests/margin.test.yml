# Margin's alerts last through missing data, and end only on good news.
rule_files: [../recording.rules.yml, ../alerts.rules.yml]
evaluation_interval: 1m
group_eval_order: [tailwatch.recording, tailwatch.alerts]

tests:
  - name: the margin rate breaks its limit
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="margin_rate"}'
        values: 0.5 1.5 stale _ _ 0.5 0.5
      - series: 'tailwatch_limit_ratio{portfolio="main",measure="margin_rate"}'
        values: 1 1 1 stale _ 1 1
      - series: tailwatch_info
        values: 1 1 1 stale _ 1 1
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchMarginRateHigh, exp_alerts: [] }
      - { eval_time: 1m, alertname: TailwatchLimitBreached, exp_alerts: [] } # one alert, not two
      - eval_time: 2m # while the figure is missing
        alertname: TailwatchMarginRateHigh
        exp_alerts: &margin_rate
          - exp_labels: { portfolio: main, measure: margin_rate, severity: critical }
            exp_annotations:
              summary: The margin rate of main is at 150% of its limit
              proposal: none
              runbook: docs/runbook.md#tailwatchmarginratehigh
      - { eval_time: 4m, alertname: TailwatchMarginRateHigh, exp_alerts: *margin_rate } # and the daemon
      - { eval_time: 6m, alertname: TailwatchMarginRateHigh, exp_alerts: [] }

  - name: a scenario leaves too little margin
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="margin_left",horizon="1h",scenario="crash",statistic="median"}'
        values: 0.5 1.5 stale _ _ 0.5 0.5
      - series: 'tailwatch_limit_usd{portfolio="main",measure="margin_left",horizon="1h",scenario="crash",statistic="median"}'
        values: 1 1 1 stale _ 1 1
      - series: tailwatch_info
        values: 1 1 1 stale _ 1 1
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchMarginLeftLow, exp_alerts: [] }
      - { eval_time: 1m, alertname: TailwatchLimitBreached, exp_alerts: [] } # one alert, not two
      - eval_time: 2m # while the figure is missing
        alertname: TailwatchMarginLeftLow
        exp_alerts: &margin_left
          - exp_labels: { portfolio: main, measure: margin_left, horizon: 1h, scenario: crash, statistic: median, severity: critical }
            exp_annotations:
              summary: main would have less margin left in crash than its limit allows
              proposal: none
              runbook: docs/runbook.md#tailwatchmarginleftlow
      - { eval_time: 4m, alertname: TailwatchMarginLeftLow, exp_alerts: *margin_left } # and the daemon
      - { eval_time: 6m, alertname: TailwatchMarginLeftLow, exp_alerts: [] }

  - name: liquidation is too likely
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="liquidation_chance",horizon="1h"}'
        values: 0.5 1.5 stale _ _ 0.5 0.5
      - series: 'tailwatch_limit_ratio{portfolio="main",measure="liquidation_chance",horizon="1h"}'
        values: 1 1 1 stale _ 1 1
      - series: tailwatch_info
        values: 1 1 1 stale _ 1 1
    alert_rule_test:
      - { eval_time: 0m, alertname: TailwatchLiquidationLikely, exp_alerts: [] }
      - { eval_time: 1m, alertname: TailwatchLimitBreached, exp_alerts: [] } # one alert, not two
      - eval_time: 2m # while the figure is missing
        alertname: TailwatchLiquidationLikely
        exp_alerts: &liquidation_chance
          - exp_labels: { portfolio: main, measure: liquidation_chance, horizon: 1h, severity: critical }
            exp_annotations:
              summary: The chance that main is liquidated within 1h is at 150% of its limit
              proposal: none
              runbook: docs/runbook.md#tailwatchliquidationlikely
      - { eval_time: 4m, alertname: TailwatchLiquidationLikely, exp_alerts: *liquidation_chance } # and the daemon
      - { eval_time: 6m, alertname: TailwatchLiquidationLikely, exp_alerts: [] }

  - name: a gap to Bybit's figure is large for one account, and small for two
    interval: 1m
    input_series:
      - series: 'tailwatch_margin_gap_usd{portfolio="main"}'
        values: -3000x6 stale _ 100
      - series: 'tailwatch_margin_balance_usd{portfolio="main"}'
        values: 100000x6 stale _ 100000
      - series: 'tailwatch_margin_gap_usd{portfolio="large"}'
        values: 3000x6 stale
      - series: 'tailwatch_margin_balance_usd{portfolio="large"}'
        values: 1000000x6 stale
      - series: 'tailwatch_margin_gap_usd{portfolio="dust"}'
        values: 3x6 stale
      - series: 'tailwatch_margin_balance_usd{portfolio="dust"}'
        values: 5x6 stale
      - series: tailwatch_info
        values: 1x6 stale _ 1
    alert_rule_test:
      - { eval_time: 4m, alertname: TailwatchMarginGap, exp_alerts: [] } # pending
      - eval_time: 8m
        alertname: TailwatchMarginGap
        exp_alerts:
          - exp_labels: { portfolio: main, severity: warning }
            exp_annotations:
              summary: Our margin for main differs from Bybit's by over 2% of its margin balance
              runbook: docs/runbook.md#tailwatchmargingap
      - { eval_time: 9m, alertname: TailwatchMarginGap, exp_alerts: [] }

  - name: a position is liquidated
    interval: 1m
    input_series:
      - series: 'up{job="tailwatch",instance="a"}'
        values: 1x9 0x10 1x20
      - series: 'tailwatch_info{instance="a"}'
        values: 1x9 stale _x10 1x20
      - series: 'tailwatch_position_forced{portfolio="main",symbol="BTCUSDT",category="linear",kind="liquidation"}'
        values: _x3 1x6 stale
    alert_rule_test:
      - { eval_time: 2m, alertname: TailwatchPositionForced, exp_alerts: [] } # none yet
      - { eval_time: 22m, alertname: TailwatchPositionForced, exp_alerts: [] } # resolved
      - eval_time: 3m # at once
        alertname: TailwatchPositionForced
        exp_alerts: &positionforced
          - exp_labels: { portfolio: main, symbol: BTCUSDT, category: linear, kind: liquidation, severity: critical }
            exp_annotations:
              summary: "Bybit has put the BTCUSDT position of main into liquidation"
              runbook: docs/runbook.md#tailwatchpositionforced
      - { eval_time: 19m, alertname: TailwatchPositionForced, exp_alerts: *positionforced } # missing daemon

  - name: a least margin of $0 has no share, so its warning gives dollars
    interval: 1m
    input_series:
      - series: 'tailwatch_limit_use_ratio{portfolio="main",measure="margin_left",scenario="crash"}'
        values: 0.9x4
      - series: 'tailwatch_limit_figure_usd{portfolio="main",measure="margin_left",scenario="crash"}'
        values: 1000x4
      - series: 'tailwatch_limit_usd{portfolio="main",measure="margin_left",scenario="crash"}'
        values: 0x4
      - series: tailwatch_info
        values: 1x4
    alert_rule_test:
      - eval_time: 3m
        alertname: TailwatchLimitNear
        exp_alerts:
          - exp_labels: { portfolio: main, measure: margin_left, scenario: crash, severity: warning }
            exp_annotations:
              summary: "main: margin_left crash is at its limit, or near it: $1000 against $0"
              runbook: docs/runbook.md#tailwatchlimitnear
