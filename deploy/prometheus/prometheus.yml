# A whole configuration for the Compose stack. In your own, copy the job and the rule files.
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
    scrape_interval: 5s
    static_configs:
      - targets: ["tailwatch:9753"]
