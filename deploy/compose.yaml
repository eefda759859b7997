# docker compose -f deploy/compose.yaml --profile demo up    a synthetic market
# docker compose -f deploy/compose.yaml --profile live up    Bybit, with config/desk.toml
#
# For `live`, TAILWATCH_CONFIG may name other settings, and TAILWATCH_ENV_FILE the file of its keys.
# Then: the status page on :9753, Grafana on :3000, Prometheus on :9090, Alertmanager on :9093.

x-daemon: &daemon
  image: tailwatch:local
  build: { context: .., dockerfile: deploy/container/Dockerfile }
  # Docker cannot exempt status 2, so bad settings are retried, ever more slowly. `on-failure:N`
  # would stop that, but would also give up on passing faults, and not return after a reboot.
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ports: ["127.0.0.1:9753:9753"]

services:
  tailwatch:
    <<: *daemon
    profiles: [live]
    command: [run, --config, /etc/tailwatch/tailwatch.toml]
    env_file: ${TAILWATCH_ENV_FILE:-secrets.example.env}
    volumes:
      - ${TAILWATCH_CONFIG:-../config/desk.toml}:/etc/tailwatch/tailwatch.toml:ro
      - tailwatch:/var/lib/tailwatch

  demo:
    <<: *daemon
    profiles: [demo]
    command: [demo, --listen, "0.0.0.0:9753"]
    networks:
      default: { aliases: [tailwatch] }

  prometheus:
    image: prom/prometheus:v2.53.5
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  alertmanager:
    image: prom/alertmanager:v0.27.0
    restart: unless-stopped
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ./alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager

  grafana:
    image: grafana/grafana:12.0.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true" # to view only
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/overview.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana

volumes:
  tailwatch:
  prometheus:
  alertmanager:
  grafana:
