# One machine with Prometheus and Grafana. In this folder:
#   openssl rand -hex 16 > api-key && docker compose up --build
# The console is on port 8000, and the dashboard on port 3000 of loopback.
name: amco
services:
  head:
    build: {context: .., dockerfile: cluster/Dockerfile}
    # Add `--model stable-diffusion-v1-5/stable-diffusion-v1-5` and `gpus: all` for the real thing.
    command: amco serve --host 0.0.0.0 --api-key-file /etc/amco/api-key
    ports: ["8000:8000"]
    shm_size: 1gb
    init: true
    restart: unless-stopped
    stop_grace_period: 150s
    volumes: [models:/home/amco/.cache, state:/home/amco/state]
    secrets: &key [{source: api-key, target: /etc/amco/api-key}]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    volumes: [./prometheus:/etc/prometheus:ro, metrics:/prometheus]
    secrets: *key

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/amco.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

secrets:
  api-key: {file: ./api-key}

volumes:
  models:
  state:
  metrics:
