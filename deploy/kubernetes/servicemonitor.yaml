# For the Prometheus Operator. The job takes the Service's name, "tailwatch", as the rules expect.
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: tailwatch
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tailwatch
  endpoints:
    - port: http
      interval: 5s
      authorization:
        credentials: { name: tailwatch, key: TAILWATCH_API__TOKEN }
