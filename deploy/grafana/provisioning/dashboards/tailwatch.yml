apiVersion: 1
providers:
  - name: tailwatch
    folder: Tailwatch
    type: file
    options:
      path: /etc/grafana/dashboards
