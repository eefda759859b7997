# A whole configuration for the Compose stack. In your own, copy the job and the rule files.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - recording.rules.yml
  - alerts.rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules find the daemons by a job whose name contains "tailwatch".
  - job_name: tailwatch
    static_configs:
      - targets: ["tailwatch:9753"]
