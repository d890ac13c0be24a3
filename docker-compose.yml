# docker compose --profile ward up --detach --build, then open http://127.0.0.1:8650. See docs/deploy.md.
name: posl

x-posl: &posl
  build:
    context: .
    dockerfile: deploy/Dockerfile
  environment:
    POSL_BROKERS: kafka:19092
  volumes:
    - ./deploy/settings.toml:/etc/posl/settings.toml:ro
  depends_on:
    kafka:
      condition: service_healthy
  init: true
  restart: unless-stopped
  stop_grace_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  kafka:
    image: apache/kafka:4.3.1
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: SERVICES
      KAFKA_LISTENERS: SERVICES://kafka:19092,HOST://0.0.0.0:9092,CONTROLLER://kafka:9093
      KAFKA_ADVERTISED_LISTENERS: SERVICES://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: SERVICES:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    ports:
      - 127.0.0.1:9092:9092
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, bash, -c, "</dev/tcp/kafka/19092"]
      interval: 5s
      start_period: 60s
    restart: unless-stopped
    stop_grace_period: 30s

  # A worker's data folder is a cache of the changelogs, so it lives and goes with its container.
  worker:
    <<: *posl
    command:
      - worker
      - --roles=learner,ensembler
      - --model=starter
      - --config=/etc/posl/settings.toml
      - --data=/data/state
      - --metrics-host=0.0.0.0
      - --metrics-port=9464
      - --log-format=json
    deploy:
      replicas: 2

  trainer:
    <<: *posl
    command:
      - worker
      - --roles=trainer
      - --model=starter
      - --config=/etc/posl/settings.toml
      - --metrics-host=0.0.0.0
      - --metrics-port=9464
      - --log-format=json

  # Docker's port on the host's loopback stands in for the proxy: there is no TLS and no login.
  watch:
    <<: *posl
    command:
      - watch
      - --config=/etc/posl/settings.toml
      - --host=0.0.0.0
      - --port=8650
      - --behind-proxy
      - --log-format=json
    ports:
      - 127.0.0.1:8650:8650
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - "import http.client as h; c = h.HTTPConnection('127.0.0.1:8650'); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"

  # POSL_HL7_RECEIVER=HOST:PORT docker compose --profile deliver up --detach. See docs/deliver.md.
  deliver:
    <<: *posl
    profiles: [deliver]
    command:
      - deliver
      - --hl7=${POSL_HL7_RECEIVER:-}
      - --config=/etc/posl/settings.toml
      - --metrics-host=0.0.0.0
      - --metrics-port=9464
      - --log-format=json

  ward:
    <<: *posl
    profiles: [ward]
    command: [ward, --beds=16, --speed=60, --config=/etc/posl/settings.toml]
    healthcheck:
      disable: true

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=30d
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.3.1
    environment:
      # There is no account, and so no password. Whoever reaches the port may look.
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/posl.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_ANALYTICS_CHECK_FOR_PLUGIN_UPDATES: "false"
      GF_PLUGINS_PREINSTALL_DISABLED: "true"
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  kafka:
  prometheus:
