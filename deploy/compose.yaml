# A trial on one machine: docker compose --file deploy/compose.yaml up --build
name: commonpool

services:
  broker:
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [serve, /etc/commonpool/pools.yaml, "--http=0.0.0.0:7472"]
    environment:
      COMMONPOOL_REDIS: redis://redis:6379
      # The ports are published on loopback only. Setting any token variable turns tokens on.
      COMMONPOOL_INSECURE: "true"
      COMMONPOOL_TOKENS: ${COMMONPOOL_TOKENS:-}
      COMMONPOOL_ADMIN_TOKEN: ${COMMONPOOL_ADMIN_TOKEN:-}
      COMMONPOOL_GATEWAY_TOKEN: ${COMMONPOOL_GATEWAY_TOKEN:-}
      COMMONPOOL_VIEWER_TOKEN: ${COMMONPOOL_VIEWER_TOKEN:-}
    ports: ["127.0.0.1:7470:7470", "127.0.0.1:7471:7471", "127.0.0.1:7472:7472"]
    # The folder, because a mounted file would not follow an editor that saves by renaming.
    volumes: ["./pools:/etc/commonpool:ro"]
    networks: [default, books]
    depends_on: [redis]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  redis:
    image: redis:7.2-alpine
    command: [redis-server, --appendonly, "yes", --save, ""]
    volumes: ["redis:/data"]
    networks: [books]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../helm/commonpool/files/rules.yaml:/etc/prometheus/rules.yaml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/commonpool.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/commonpool.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/commonpool.yaml:ro
      - ../helm/commonpool/files/dashboard.json:/etc/dashboards/commonpool.json:ro
    depends_on: [prometheus]
    restart: unless-stopped

networks:
  books: {internal: true}

volumes:
  redis: {}
  prometheus: {}
