# Routes Tailwatch's alerts. As it stands it notifies nobody: fill in a receiver below.
route:
  receiver: desk
  # One market event is one notification, however many pairs or limits it touches.
  group_by: [alertname]
  group_wait: 30s
  group_interval: 5m
  repeat_interval: 4h
  routes:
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
    target_matchers: ['alertname=~"TailwatchLimit(Breached|Near)"']
    equal: [portfolio, horizon]
  - source_matchers: [alertname="TailwatchRiskStale"]
    target_matchers: ['alertname=~"Tailwatch(RiskSurge|VarBreaches)"']
    equal: [portfolio]
  # With no daemon at all, that is the one thing to say.
  - source_matchers: [alertname="TailwatchAbsent"]
    target_matchers: ['alertname=~"Tailwatch.*"', 'alertname!~"Tailwatch(Absent|Down|Watchdog)"']
  - source_matchers: [alertname="TailwatchLimitBreached"]
    target_matchers: [alertname="TailwatchLimitNear"]
    equal: [portfolio, measure, horizon, confidence, scenario, statistic]

receivers:
  - name: desk # warnings and news
  - name: pager # wakes somebody
  - name: watchdog # an outside service that pages when the heartbeats stop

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
