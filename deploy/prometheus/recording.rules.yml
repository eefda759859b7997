# Each rule drops the instance, so that identical daemons count once.
#
# A rule that ends in ":held" keeps its last value while it cannot be known. Alerts are built on
# those, so that a dead daemon or a dead feed never looks like recovery. Where a series'
# absence is the good news, a replica that still reports the portfolio ends the hold.
groups:
  - name: tailwatch.recording
    interval: 5s
    rules:
      - record: tailwatch:down
        expr: count(up{job=~".*tailwatch.*"} == 0) or absent(tailwatch_info)

      # Held for as long as the limit is still set, too.
      - record: tailwatch:limit_use_ratio:held
        expr: |
          max by (portfolio, measure, horizon, confidence, scenario, statistic, coin) (tailwatch_limit_use_ratio)
          or (tailwatch:limit_use_ratio:held
              and on (portfolio, measure, horizon, confidence, scenario, statistic, coin)
              (tailwatch_limit_usd or tailwatch_limit_ratio))
          or (tailwatch:limit_use_ratio:held and on () tailwatch:down)

      - record: tailwatch:limit_warn_ratio:held
        expr: |
          min by (portfolio, measure, horizon, confidence, scenario, statistic, coin) (tailwatch_limit_warn_ratio)
          or (tailwatch:limit_warn_ratio:held and on () tailwatch:down)

      # Only in the hour before the event enters the limit's horizon, and while it is there.
      - record: tailwatch:event_limit_use_ratio:held
        expr: |
          max by (portfolio, measure, horizon, confidence, scenario, statistic, coin) (
            tailwatch_event_limit_use_ratio and on (instance, horizon) tailwatch_event_enters_seconds <= 3600
          )
          or (tailwatch:event_limit_use_ratio:held and on () tailwatch:down)

      - record: tailwatch:calendar_left_seconds:held
        expr: |
          min(tailwatch_calendar_left_seconds)
          or (tailwatch:calendar_left_seconds:held and on () tailwatch_risk_unavailable{reason="loading"} == 1)
          or (tailwatch:calendar_left_seconds:held and on () tailwatch:down)

      # A limit that one replica can judge is being watched.
      - record: tailwatch:limit_unknown:held
        expr: |
          min by (portfolio, measure, horizon, confidence, scenario, statistic, coin) (tailwatch_limit_unknown)
          or (tailwatch:limit_unknown:held and on () tailwatch:down)

      # Held while the portfolio has no figures, too.
      - record: tailwatch:risk_in_doubt:held
        expr: |
          max by (portfolio) (tailwatch_risk_in_doubt unless ignoring (reason) tailwatch_risk_unavailable == 1)
          or (tailwatch:risk_in_doubt:held and on (portfolio) tailwatch_risk_unavailable)
          or (tailwatch:risk_in_doubt:held and on () tailwatch:down)

      - record: tailwatch:position_forced:held
        expr: |
          max by (portfolio, symbol, category, kind) (tailwatch_position_forced)
          or (tailwatch:position_forced:held and on () tailwatch:down
              unless on (portfolio) tailwatch_risk_unavailable)

      # Over 2% of the margin balance, and over ten dollars.
      - record: tailwatch:margin_gap_is_large:held
        expr: |
          max by (portfolio) (abs(tailwatch_margin_gap_usd) > bool clamp_min(0.02 * tailwatch_margin_balance_usd, 10))
          or (tailwatch:margin_gap_is_large:held and on (portfolio) tailwatch_risk_unavailable{reason=~"stale|loading"} == 1)
          or (tailwatch:margin_gap_is_large:held and on () tailwatch:down)

      # Held while a daemon that has restarted is still loading, too.
      - record: tailwatch:alarm_active:held
        expr: |
          max by (kind, subject) (tailwatch_alarm_active)
          or (tailwatch:alarm_active:held and on () tailwatch_risk_unavailable{reason="loading"} == 1)
          or (tailwatch:alarm_active:held and on () tailwatch:down)

      - record: tailwatch:risk_updated_timestamp_seconds:held
        expr: |
          max by (portfolio, horizon) (tailwatch_risk_updated_timestamp_seconds)
          or (tailwatch:risk_updated_timestamp_seconds:held and on (portfolio, horizon) tailwatch_risk_unavailable)
          or (tailwatch:risk_updated_timestamp_seconds:held and on () tailwatch:down)

      # The age at the latest scrape, so that the wait for the next one does not count. It goes on
      # growing without a daemon only if it was stale already: TailwatchRiskStale inhibits the
      # limits' alerts, and a daemon that merely cannot be scraped may be posting true ones.
      - record: tailwatch:risk_age_seconds:held
        expr: |
          min by (portfolio, horizon) (
            timestamp(tailwatch_risk_updated_timestamp_seconds) - tailwatch_risk_updated_timestamp_seconds
          )
          or max by (portfolio, horizon) (timestamp(tailwatch_risk_unavailable))
             - tailwatch:risk_updated_timestamp_seconds:held
          or (time() - tailwatch:risk_updated_timestamp_seconds:held and tailwatch:risk_age_seconds:held > 60)

      - record: tailwatch:risk_unavailable:held
        expr: |
          min by (portfolio, horizon, reason) (tailwatch_risk_unavailable)
          or (tailwatch:risk_unavailable:held and on () tailwatch:down)

      - record: tailwatch:feed_age_seconds:held
        expr: |
          min by (symbol, category) (tailwatch_feed_age_seconds)
          or (tailwatch:feed_age_seconds:held and on () tailwatch:down)

      - record: tailwatch:fit_failing:held
        expr: |
          max by (horizon) (tailwatch_fit_failing)
          or (tailwatch:fit_failing:held and on () tailwatch:down)

      - record: tailwatch:position_unpriced:held
        expr: |
          max by (portfolio, symbol, category) (tailwatch_position_unpriced)
          or (tailwatch:position_unpriced:held and on () tailwatch:down
              unless on (portfolio) tailwatch_risk_unavailable)

      - record: tailwatch:alarm_evidence:max
        expr: max by (kind, subject, name) (tailwatch_alarm_evidence)

      - record: tailwatch:positions_fault:held
        expr: |
          max by (portfolio, source) (tailwatch_positions_fault)
          or (tailwatch:positions_fault:held and on () tailwatch:down)

      - record: tailwatch:settings_fault:held
        expr: max(tailwatch_settings_fault) or (tailwatch:settings_fault:held and on () tailwatch:down)

      - record: tailwatch:storage_failing:held
        expr: max(tailwatch_storage_failing) or (tailwatch:storage_failing:held and on () tailwatch:down)

      - record: tailwatch:delisting_seconds:held
        expr: |
          min by (portfolio, symbol, category) (tailwatch_delisting_seconds)
          or (tailwatch:delisting_seconds:held and on () tailwatch:down
              unless on (portfolio) tailwatch_risk_unavailable)

      # Held while a refresh hangs, too: the daemon then says nothing of hedging.
      - record: tailwatch:hedge_blocked:held
        expr: |
          min by (portfolio) (tailwatch_hedge_blocked)
          or (tailwatch:hedge_blocked:held and on (portfolio) tailwatch_risk_unavailable{reason="stale"} == 1)
          or (tailwatch:hedge_blocked:held and on () tailwatch:down)

      - record: tailwatch:positions_unsure:held
        expr: |
          max by (portfolio) (tailwatch_positions_unsure)
          or (tailwatch:positions_unsure:held and on () tailwatch:down)

      # Without its reason, so that a change of reason is the same alert. Held while the breach
      # cannot be judged, too.
      - record: tailwatch:breach_unhedged_seconds:held
        expr: |
          max by (portfolio) (tailwatch_breach_unhedged_seconds)
          or (tailwatch:breach_unhedged_seconds:held
              and on (portfolio) tailwatch:risk_unavailable:held{reason=~"stale|loading"} == 1)
          or (tailwatch:breach_unhedged_seconds:held and on () tailwatch:down
              unless on (portfolio) tailwatch_risk_unavailable)

      - record: tailwatch:hedge_in_doubt:held
        expr: |
          max by (portfolio) (tailwatch_hedge_in_doubt)
          or (tailwatch:hedge_in_doubt:held and on () tailwatch:down)

      # A simulated exchange keeps a time of its own.
      - record: tailwatch:clock_offset_seconds:held
        expr: |
          max(abs(tailwatch_clock_offset_seconds) and on (instance) tailwatch_info{source="bybit"})
          or (tailwatch:clock_offset_seconds:held and on () tailwatch:down)

      # Held while the hedge cannot be reviewed, too.
      - record: tailwatch:hedge_unneeded_usd:held
        expr: |
          max by (portfolio, reason) (tailwatch_hedge_unneeded_usd)
          or (tailwatch:hedge_unneeded_usd:held
              and on (portfolio) tailwatch:risk_unavailable:held{reason=~"stale|loading"} == 1
              unless on (portfolio) tailwatch_hedge_unneeded_usd)
          or (tailwatch:hedge_unneeded_usd:held and on () tailwatch:down
              unless on (portfolio) tailwatch_risk_unavailable)

      # Held for five minutes after an outage too, while a daemon that has restarted asks Bybit.
      - record: tailwatch:key_expiry_seconds:held
        expr: |
          min by (account) (tailwatch_key_expiry_seconds)
          or min by (account) (last_over_time(tailwatch_key_expiry_seconds[5m]))
          or (tailwatch:key_expiry_seconds:held and on () last_over_time(tailwatch:down[5m]))

      # 1 if a post failed in the last five minutes. The terms are a count that rose; one that is new,
      # or changed while it was not scraped, which increase() would miss; one from a daemon that has
      # just restarted; and none of these.
      - record: tailwatch:hedge_posts_failing:held
        expr: |
          max(sgn(
            increase(tailwatch_hedge_posts_total{result="error"}[5m]) > 0
            or (last_over_time(tailwatch_hedge_posts_total{result="error"}[5m])
                unless last_over_time(tailwatch_hedge_posts_total{result="error"}[5m])
                == last_over_time(tailwatch_hedge_posts_total{result="error"}[1d] offset 5m))
            or (tailwatch_hedge_posts_total{result="error"}
                and on (job, instance) time() - process_start_time_seconds < 300)
            or 0 * tailwatch_hedge_posts_total{result="error"}
          ))
          or (tailwatch:hedge_posts_failing:held and on () tailwatch:down)

      # A peer that fails is retried about twice a minute, so its count keeps rising. The range must
      # hold two scrapes.
      - record: tailwatch:alert_posts_failing:held
        expr: |
          max(sgn(increase(tailwatch_alert_posts_total{result="error"}[3m])))
          or (tailwatch:alert_posts_failing:held and on () tailwatch:down)

      - record: tailwatch:hedge_proposal_quantity:max
        expr: max by (portfolio, symbol, category) (tailwatch_hedge_proposal_quantity)

      # The desk's totals, over shards. A replica or a firm's member counts once, and a part is never given as the whole.
      - record: tailwatch:gross_exposure_usd:max
        expr: max by (portfolio) (tailwatch_gross_exposure_usd)

      - record: tailwatch:portfolios_unknown:count
        expr: count(group by (portfolio) (tailwatch:risk_unavailable:held) unless tailwatch:gross_exposure_usd:max)

      - record: tailwatch:exposure_usd:sum
        expr: |
          sum by (symbol, category) (
            max by (portfolio, symbol, category) (tailwatch_exposure_usd)
            unless on (portfolio) tailwatch_portfolio_in_totals == 0
          )
          unless on () tailwatch:portfolios_unknown:count

      - record: tailwatch:gross_exposure_usd:sum
        expr: |
          sum(tailwatch:gross_exposure_usd:max unless on (portfolio) tailwatch_portfolio_in_totals == 0)
          unless on () tailwatch:portfolios_unknown:count
