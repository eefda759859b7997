# Build deploy/container/Dockerfile, push it, and put its name in `image` below.
# The pods need the Secret `tailwatch`, made from your copy of ../secrets.example.env:
#   kubectl create secret generic tailwatch --from-env-file=secrets.env
apiVersion: v1
kind: ConfigMap
metadata:
  name: tailwatch
data:
  tailwatch.toml: |
    [log]
    format = "json"

    [portfolios.main]
    positions = [
      { symbol = "BTCUSDT", size = 2.0 },
      { symbol = "ETHUSDT", size = -30.0 },
    ]
    limits = [{ measure = "cvar", horizon = "1h", confidence = 0.99, max_usd = 5000 }]

    [scenarios.btc_crash]
    shocks = { BTCUSDT = "-15%" }
---
apiVersion: v1
kind: Service
metadata:
  name: tailwatch
  labels: &labels
    app.kubernetes.io/name: tailwatch
spec:
  clusterIP: None
  # A daemon with stale data is not ready, and that is just when it must be scraped and seen.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - { name: http, port: 9753, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: tailwatch
spec:
  serviceName: tailwatch
  replicas: 1 # a second one gives availability, and still one notification
  podManagementPolicy: Parallel
  selector:
    matchLabels: &pod
      app.kubernetes.io/name: tailwatch
  template:
    metadata:
      labels: *pod
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: tailwatch
          image: tailwatch:local
          args: [run, --config, /etc/tailwatch/tailwatch.toml]
          # Bad settings end in CrashLoopBackOff. This puts the cause in `kubectl describe pod`.
          terminationMessagePolicy: FallbackToLogsOnError
          envFrom:
            - secretRef: { name: tailwatch }
          env:
            # Named too, so that no pod starts without it: the daemon listens on every address.
            - name: TAILWATCH_API__TOKEN
              valueFrom:
                secretKeyRef: { name: tailwatch, key: TAILWATCH_API__TOKEN }
          ports:
            - { name: http, containerPort: 9753 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
          resources:
            # With its worker, the daemon needs up to 750 MB for ten assets and 1.2 GB for fifty.
            requests: { cpu: 250m, memory: 768Mi }
            limits: { memory: 1536Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/tailwatch, readOnly: true }
            - { name: state, mountPath: /var/lib/tailwatch }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: tailwatch } }
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: state }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 2Gi } }
