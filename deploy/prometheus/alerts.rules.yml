# These need recording.rules.yml. Limits are metrics, so no rule needs editing for a desk.
# Each rule must also hold when scrapes or evaluations are a minute apart, as they are by default.
groups:
  - name: tailwatch.alerts
    interval: 5s
    rules:
      # The 30 s keep a figure that hovers at its limit from flapping. That range may be empty, so
      # the latest value is tested too. This rule takes every measure that has no alert of its own.
      - alert: TailwatchLimitBreached
        expr: |
          tailwatch:limit_use_ratio:held{measure!~"margin_rate|margin_left|liquidation_chance"}
          and (tailwatch:limit_use_ratio:held > 1 or max_over_time(tailwatch:limit_use_ratio:held[30s]) > 1)
        labels:
          severity: critical
        annotations:
          summary: &limit >-
            {{ $labels.portfolio }}: {{ with $labels.horizon }}{{ . }} {{ end }}{{ $labels.measure }}
            {{ with or $labels.confidence $labels.scenario $labels.coin }}{{ . }} {{ end }}is
            {{ if eq $labels.measure "margin_left" }}at its limit, or near it{{ else }}at {{ $value | humanizePercentage }} of its limit{{ end }}
            {{- $own := printf "{portfolio=%q,measure=%q,horizon=%q,confidence=%q,scenario=%q,statistic=%q,coin=%q}"
            $labels.portfolio $labels.measure $labels.horizon $labels.confidence $labels.scenario $labels.statistic $labels.coin }}
            {{- with print "max(tailwatch_limit_figure_usd" $own ")" | query }}: {{ . | first | value | printf "$%.0f" }}{{ end }}
            {{- with print "max(tailwatch_limit_usd" $own " and tailwatch_limit_figure_usd)" | query }} against {{ . | first | value | printf "$%.0f" }}{{ end }}
            {{- with print "tailwatch_limit_note_info" $own | query }}. {{ . | first | label "note" }}{{ end }}
          proposal: &proposal >-
            {{ range $i, $order := printf "sort(tailwatch:hedge_proposal_quantity:max{portfolio=%q})" $labels.portfolio | query -}}
            {{ if $i }}, {{ end }}{{ if lt .Value 0.0 }}Sell{{ else }}Buy{{ end }}
            {{ printf "%.8f" .Value | reReplaceAll "^-|[.]?0+$" "" }} {{ .Labels.symbol }}
            {{- if eq .Labels.category "spot" }} spot{{ end }}{{ else }}none{{ end }}
          runbook: docs/runbook.md#tailwatchlimitbreached

      - alert: TailwatchMarginRateHigh
        expr: |
          tailwatch:limit_use_ratio:held{measure="margin_rate"}
          and (tailwatch:limit_use_ratio:held > 1 or max_over_time(tailwatch:limit_use_ratio:held[30s]) > 1)
        labels:
          severity: critical
        annotations:
          summary: >-
            The margin rate of {{ $labels.portfolio }} is at {{ $value | humanizePercentage }} of its limit
          proposal: *proposal
          runbook: docs/runbook.md#tailwatchmarginratehigh

      - alert: TailwatchMarginLeftLow
        expr: |
          tailwatch:limit_use_ratio:held{measure="margin_left"}
          and (tailwatch:limit_use_ratio:held > 1 or max_over_time(tailwatch:limit_use_ratio:held[30s]) > 1)
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.portfolio }} would have less margin left in {{ $labels.scenario }} than its limit allows
          proposal: *proposal
          runbook: docs/runbook.md#tailwatchmarginleftlow

      - alert: TailwatchLiquidationLikely
        expr: |
          tailwatch:limit_use_ratio:held{measure="liquidation_chance"}
          and (tailwatch:limit_use_ratio:held > 1 or max_over_time(tailwatch:limit_use_ratio:held[30s]) > 1)
        labels:
          severity: critical
        annotations:
          summary: >-
            The chance that {{ $labels.portfolio }} is liquidated within {{ $labels.horizon }}
            is at {{ $value | humanizePercentage }} of its limit
          proposal: *proposal
          runbook: docs/runbook.md#tailwatchliquidationlikely

      # The wait lets a statement pass whose replies were of different moments.
      - alert: TailwatchMarginGap
        expr: tailwatch:margin_gap_is_large:held == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            Our margin for {{ $labels.portfolio }} differs from Bybit's by over 2% of its margin balance
          runbook: docs/runbook.md#tailwatchmargingap

      - alert: TailwatchLimitNear
        expr: |
          tailwatch:limit_use_ratio:held > tailwatch:limit_warn_ratio:held
          or (tailwatch:limit_use_ratio:held > 0.8 unless tailwatch:limit_warn_ratio:held)
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: *limit
          runbook: docs/runbook.md#tailwatchlimitnear

      - alert: TailwatchLimitBreachAhead
        expr: max_over_time(tailwatch:event_limit_use_ratio:held[30s]) > 1
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.portfolio }}: {{ $labels.horizon }} {{ $labels.measure }}
            {{ with $labels.confidence }}{{ . }} {{ end }}will reach {{ $value | humanizePercentage }} of its limit at the next scheduled event
          runbook: docs/runbook.md#tailwatchlimitbreachahead

      - alert: TailwatchCalendarEnding
        expr: tailwatch:calendar_left_seconds:held < 30 * 86400
        labels:
          severity: warning
        annotations:
          summary: >-
            The calendar of releases {{ if gt $value 0.0 }}ends in {{ $value | humanizeDuration }}{{ else }}has ended{{ end }}
          runbook: docs/runbook.md#tailwatchcalendarending

      - alert: TailwatchLimitUnknown
        expr: tailwatch:limit_unknown:held == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.portfolio }}: the limit on {{ with $labels.horizon }}{{ . }} {{ end }}{{ $labels.measure }}
            {{ with or $labels.confidence $labels.scenario $labels.coin }}{{ . }} {{ end }}is not being watched, as its figure is unknown
          runbook: docs/runbook.md#tailwatchlimitunknown

      - alert: TailwatchPositionForced
        expr: tailwatch:position_forced:held == 1
        labels:
          severity: critical
        annotations:
          summary: >-
            Bybit has put the {{ $labels.symbol }} position of {{ $labels.portfolio }} into {{ $labels.kind }}
          runbook: docs/runbook.md#tailwatchpositionforced

      - alert: TailwatchRiskInDoubt
        expr: tailwatch:risk_in_doubt:held == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            The figures of {{ $labels.portfolio }} are in doubt
          runbook: docs/runbook.md#tailwatchriskindoubt

      - alert: TailwatchRiskSurge
        expr: tailwatch:alarm_active:held{kind="risk_surge"} == 1
        labels:
          severity: critical
          portfolio: "{{ $labels.subject }}"
        annotations:
          summary: >-
            The VaR of {{ $labels.subject }} has surged to
            {{ with printf "tailwatch:alarm_evidence:max{kind='risk_surge',name='multiple',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.1f" }}{{ else }}?{{ end }}
            times its usual level
          runbook: docs/runbook.md#tailwatchrisksurge

      - alert: TailwatchPegLost
        expr: tailwatch:alarm_active:held{kind="peg_lost"} == 1
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.subject }} has lost its peg, and was at
            {{ with printf "tailwatch:alarm_evidence:max{kind='peg_lost',name='price',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.4f" }}{{ else }}?{{ end }}
          runbook: docs/runbook.md#tailwatchpeglost

      - alert: TailwatchVarBreaches
        expr: tailwatch:alarm_active:held{kind="var_breaches"} == 1
        labels:
          severity: critical
          portfolio: "{{ $labels.subject }}"
        annotations:
          summary: >-
            The VaR of {{ $labels.subject }} was broken
            {{ with printf "tailwatch:alarm_evidence:max{kind='var_breaches',name='breaches',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.0f" }}{{ else }}?{{ end }}
            times, where
            {{ with printf "tailwatch:alarm_evidence:max{kind='var_breaches',name='expected',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.1f" }}{{ else }}?{{ end }}
            were expected
          runbook: docs/runbook.md#tailwatchvarbreaches

      - alert: TailwatchDependenceShift
        expr: tailwatch:alarm_active:held{kind="dependence_shift"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            The correlation of {{ $labels.subject }} has moved from
            {{ with printf "tailwatch:alarm_evidence:max{kind='dependence_shift',name='before',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.2f" }}{{ else }}?{{ end }}
            to
            {{ with printf "tailwatch:alarm_evidence:max{kind='dependence_shift',name='after',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.2f" }}{{ else }}?{{ end }}
          runbook: docs/runbook.md#tailwatchdependenceshift

      - alert: TailwatchModelMisfit
        expr: tailwatch:alarm_active:held{kind="model_misfit"} == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            The model no longer fits {{ $labels.subject }}, with log-odds of
            {{ with printf "tailwatch:alarm_evidence:max{kind='model_misfit',name='log_odds',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.1f" }}{{ else }}?{{ end }}
            against it
          runbook: docs/runbook.md#tailwatchmodelmisfit

      - alert: TailwatchFamilyChange
        expr: tailwatch:alarm_active:held{kind="family_change"} == 1
        labels:
          severity: info
        annotations:
          summary: >-
            Another copula family now predicts {{ $labels.subject }} better, by log-odds of
            {{ with printf "tailwatch:alarm_evidence:max{kind='family_change',name='log_odds',subject=%q}" $labels.subject | query }}{{ . | first | value | printf "%.1f" }}{{ else }}?{{ end }}
          runbook: docs/runbook.md#tailwatchfamilychange

      - alert: TailwatchRiskStale
        expr: tailwatch:risk_age_seconds:held > 60
        labels:
          severity: critical
        annotations:
          summary: >-
            The {{ $labels.horizon }} risk of {{ $labels.portfolio }} is {{ $value | humanizeDuration }} old
          runbook: docs/runbook.md#tailwatchriskstale

      # For figures that were never published, and so have no age.
      - alert: TailwatchRiskMissing
        expr: |
          tailwatch:risk_unavailable:held{reason!="unpriced"} == 1
          unless on (portfolio, horizon) tailwatch:risk_updated_timestamp_seconds:held
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.portfolio }} has no {{ $labels.horizon }} risk: {{ $labels.reason }}
          runbook: docs/runbook.md#tailwatchriskmissing

      - alert: TailwatchFeedStale
        expr: tailwatch:feed_age_seconds:held > 60
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.symbol }} has been silent for {{ $value | humanizeDuration }}
          runbook: docs/runbook.md#tailwatchfeedstale

      # A failed fit is tried again within a horizon or an hour.
      - alert: TailwatchFitsFailing
        expr: tailwatch:fit_failing:held == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: >-
            The latest {{ $labels.horizon }} fit failed; the one that is serving is
            {{ with printf "max(tailwatch_fit_age_seconds{horizon=%q})" $labels.horizon | query }}{{ . | first | value | humanizeDuration }}{{ else }}?{{ end }}
            old
          runbook: docs/runbook.md#tailwatchfitsfailing

      - alert: TailwatchPositionUnpriced
        expr: tailwatch:position_unpriced:held == 1
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.portfolio }} has no figures, as its {{ $labels.category }} position in {{ $labels.symbol }} is unpriced
          runbook: docs/runbook.md#tailwatchpositionunpriced

      # Seconds blocked, in one stretch or in many: over 180 of the last 15 minutes, and over 30 of
      # the last three. A restart blocks for a minute or two, and an account's trade for a second.
      - alert: TailwatchHedgeBlocked
        expr: |
          5 * sum_over_time(tailwatch:hedge_blocked:held[15m:5s]) > 180
          and 5 * sum_over_time(tailwatch:hedge_blocked:held[3m:5s]) > 30
        labels:
          severity: critical
        annotations:
          summary: >-
            No hedge could be proposed for {{ $labels.portfolio }}, as its data are stale or incomplete
          runbook: docs/runbook.md#tailwatchhedgeblocked

      - alert: TailwatchBreachUnhedged
        expr: tailwatch:breach_unhedged_seconds:held > 30
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $labels.portfolio }} has been over a limit with no hedge on its way for {{ $value | humanizeDuration }}:
            {{ with printf "topk(1, tailwatch_breach_unhedged_seconds{portfolio=%q})" $labels.portfolio | query }}{{ . | first | label "reason" }}{{ else }}the daemon is not reporting{{ end }}
          runbook: docs/runbook.md#tailwatchbreachunhedged

      - alert: TailwatchHedgeLeftBehind
        expr: max by (portfolio) (tailwatch:hedge_unneeded_usd:held{reason!="calm"})
        for: 15s
        labels:
          severity: critical
        annotations:
          summary: >-
            {{ $value | printf "%.0f" }} dollars of a hedge of {{ $labels.portfolio }} have nothing left to cover, or add risk
          runbook: docs/runbook.md#tailwatchhedgeleftbehind

      - alert: TailwatchHedgeInDoubt
        expr: tailwatch:hedge_in_doubt:held == 1
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: >-
            It is unknown what part of a position of {{ $labels.portfolio }} is a hedge, so none of it is lifted
          runbook: docs/runbook.md#tailwatchhedgeindoubt

      - alert: TailwatchClockWrong
        expr: tailwatch:clock_offset_seconds:held > 10
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: A daemon's clock is {{ $value | humanizeDuration }} from Bybit's
          runbook: docs/runbook.md#tailwatchclockwrong

      - alert: TailwatchHedgeUnneeded
        expr: max by (portfolio) (tailwatch:hedge_unneeded_usd:held{reason="calm"})
        for: 15s
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | printf "%.0f" }} dollars of a hedge of {{ $labels.portfolio }} are no longer needed
          runbook: docs/runbook.md#tailwatchhedgeunneeded

      # Timed as TailwatchHedgeBlocked is. Each restart or reconnection is unsure for a minute.
      - alert: TailwatchPositionsUnsure
        expr: |
          5 * sum_over_time(tailwatch:positions_unsure:held[15m:5s]) > 180
          and 5 * sum_over_time(tailwatch:positions_unsure:held[3m:5s]) > 30
        labels:
          severity: warning
        annotations:
          summary: >-
            The positions of {{ $labels.portfolio }} cannot be confirmed, so its figures are in doubt and no hedge is proposed
          runbook: docs/runbook.md#tailwatchpositionsunsure

      - alert: TailwatchKeyExpiring
        expr: tailwatch:key_expiry_seconds:held < 14 * 86400
        labels:
          severity: warning
        annotations:
          summary: >-
            The API key of {{ $labels.account }}
            {{ if gt $value 0.0 }}expires in {{ $value | humanizeDuration }}{{ else }}has expired{{ end }}
          runbook: docs/runbook.md#tailwatchkeyexpiring

      - alert: TailwatchHedgePostsFailing
        expr: tailwatch:hedge_posts_failing:held == 1
        labels:
          severity: warning
        annotations:
          summary: >-
            A hedge proposal could not be posted to its receiver
          runbook: docs/runbook.md#tailwatchhedgepostsfailing

      # The wait is longer than the rule's window, so that a peer's restart says nothing.
      - alert: TailwatchAlertPostsFailing
        expr: tailwatch:alert_posts_failing:held == 1
        for: 4m
        labels:
          severity: warning
        annotations:
          summary: >-
            A daemon cannot post its alerts to an Alertmanager peer
          runbook: docs/runbook.md#tailwatchalertpostsfailing

      - alert: TailwatchPositionsRefused
        expr: tailwatch:positions_fault:held == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: >-
            Newer positions of {{ $labels.portfolio }} cannot be read from its {{ $labels.source }}
          runbook: docs/runbook.md#tailwatchpositionsrefused

      - alert: TailwatchSettingsRefused
        expr: tailwatch:settings_fault:held == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: >-
            The new settings were refused, and the old ones stay in force
          runbook: docs/runbook.md#tailwatchsettingsrefused

      - alert: TailwatchDelisting
        expr: tailwatch:delisting_seconds:held < 7 * 86400
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $labels.portfolio }} holds {{ $labels.symbol }}, which stops trading in {{ $value | humanizeDuration }}
          runbook: docs/runbook.md#tailwatchdelisting

      - alert: TailwatchStorageFailing
        expr: tailwatch:storage_failing:held == 1
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: >-
            The state cannot be written; risk is still published, but a restart would lose what is new
          runbook: docs/runbook.md#tailwatchstoragefailing

      - alert: TailwatchStateSetAside
        # For an hour. A count that is 1 from its first scrape would escape increase().
        expr: |
          max(max_over_time(tailwatch_storage_set_aside_total[1h])
              > (tailwatch_storage_set_aside_total offset 1h or 0 * max_over_time(tailwatch_storage_set_aside_total[1h])))
        labels:
          severity: warning
        annotations:
          summary: >-
            An unusable state file was set aside; what could be read of it was kept
          runbook: docs/runbook.md#tailwatchstatesetaside

      - alert: TailwatchDown
        expr: up{job=~".*tailwatch.*"} == 0
        for: 20s
        labels:
          severity: critical
        annotations:
          summary: >-
            The daemon at {{ $labels.instance }} does not answer
          runbook: docs/runbook.md#tailwatchdown

      # A Prometheus that has just started may take a minute to make its first scrape.
      - alert: TailwatchAbsent
        expr: |
          absent(tailwatch_info)
          and on () (up{job=~".*tailwatch.*"} or tailwatch_info offset 90s or tailwatch:down offset 90s)
        for: 20s
        labels:
          severity: critical
        annotations:
          summary: >-
            No Tailwatch daemon is being scraped, so no risk is being watched
          runbook: docs/runbook.md#tailwatchabsent

      # It always fires. An outside service should page when it stops coming.
      - alert: TailwatchWatchdog
        expr: vector(1)
        labels:
          severity: none
        annotations:
          summary: >-
            Prometheus and Alertmanager are working
          runbook: docs/runbook.md#tailwatchwatchdog
