# Routes Tailwatch's alerts. As it stands it notifies nobody: fill in a receiver below.
route:
  receiver: desk
  # One market event is one notification, however many pairs or limits it touches.
  group_by: [alertname]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h
  routes:
    # Each heartbeat needs a receiver of its own, or one that goes on hides one that has stopped.
    # With shards, copy this route for each, adding a matcher such as shard="1/2".
    - matchers: [alertname="TailwatchHeartbeat"]
      receiver: heartbeat
      group_by: [alertname, shard]
      group_wait: 0s
      group_interval: 1m
      repeat_interval: 1m
    - matchers: [severity="none"]
      receiver: watchdog
      group_wait: 0s
      group_interval: 1m
      repeat_interval: 1m
    - matchers: [severity="critical"]
      receiver: pager
      group_wait: 1s
      group_interval: 30s
      repeat_interval: 1h

inhibit_rules:
  # A figure that is stale says nothing about its limit, or about a surge.
  - source_matchers: [alertname="TailwatchRiskStale"]
    target_matchers: ['alertname=~"TailwatchLimit(Breached|Near|Unknown)"']
    equal: [portfolio, horizon]
  - source_matchers: [alertname="TailwatchRiskStale"]
    target_matchers: ['alertname=~"Tailwatch(RiskSurge|VarBreaches)"']
    equal: [portfolio]
  # Once Prometheus has said that no daemon has the figure, each daemon need not say so too.
  - source_matchers: ['alertname=~"TailwatchRisk(Stale|Missing)"']
    target_matchers: [alertname="TailwatchDaemonStale"]
    equal: [portfolio, horizon]
  # Doubt needs no alert of its own once its cause has one.
  - source_matchers: [alertname="TailwatchPositionsUnsure"]
    target_matchers: [alertname="TailwatchRiskInDoubt"]
    equal: [portfolio]
  # A daemon that cannot be scraped may be alive, so its heartbeat and its pages still get through.
  - source_matchers: [alertname="TailwatchAbsent"]
    target_matchers: ['alertname=~"Tailwatch.*"', 'severity=~"warning|info"']
  - source_matchers: ['alertname=~"Tailwatch(LimitBreached|MarginRateHigh|MarginLeftLow|LiquidationLikely)"']
    target_matchers: [alertname="TailwatchLimitNear"]
    equal: [portfolio, measure, horizon, confidence, scenario, statistic, coin]

receivers:
  - name: desk # warnings and news
  - name: pager # wakes somebody
  # Two checks at an outside service, each of which pages when its notifications stop. Give them
  # `send_resolved: false`, or the news that a heartbeat has ended counts as one more.
  - name: watchdog # Prometheus's heartbeat
  - name: heartbeat # the daemon's, if it has `alertmanager.urls`

  # Examples. Move one's settings under a name above, or route to it by its own.
  - name: slack
    slack_configs:
      - api_url_file: /run/secrets/slack_webhook_url
        channel: "#risk"
        send_resolved: true
        title: "[{{ .Status }}] {{ .GroupLabels.alertname }}"
        text: &lines '{{ range .Alerts }}{{ .Status }}: {{ .Annotations.summary }}{{ "\n" }}{{ end }}'
  - name: telegram
    telegram_configs:
      - bot_token: REPLACE_ME # from Alertmanager 0.26 on, prefer bot_token_file
        chat_id: -1000000000000
        parse_mode: "" # names stay text
        message: *lines
  - name: pagerduty
    pagerduty_configs:
      - routing_key_file: /run/secrets/pagerduty_routing_key
        severity: "{{ .CommonLabels.severity }}"
        description: "{{ (index .Alerts 0).Annotations.summary }}"
  - name: webhook
    webhook_configs:
      - url: http://127.0.0.1:9000/alerts
