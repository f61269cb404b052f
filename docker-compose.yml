# A simulated fleet on Kafka, with monitoring: docker compose up --build
# The dashboard is at http://127.0.0.1:8000/, Grafana at :3000, Prometheus at :9090.
name: sunvane

x-sunvane: &sunvane
  image: sunvane:local
  pull_policy: never  # `topics` builds it, before any container starts
  environment:
    SUNVANE_KAFKA: kafka:9092
  volumes:
    - ./deploy/demo.toml:/etc/sunvane/sunvane.toml:ro
    - sunvane:/data
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 30s
  restart: unless-stopped
  depends_on:
    topics: { condition: service_completed_successfully }

services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: [kafka:/var/lib/kafka/data]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, localhost:9092]
      interval: 15s
      timeout: 15s
      retries: 10
    restart: unless-stopped

  topics:
    <<: *sunvane
    # Only here: Compose builds in parallel, and two builds of one tag collide.
    build: .
    pull_policy: build
    command: topics create /etc/sunvane/sunvane.toml
    restart: on-failure
    depends_on:
      kafka: { condition: service_healthy }

  ingestion:
    <<: *sunvane
    command: service ingestion /etc/sunvane/sunvane.toml --data /data --clock data
  archiving:
    <<: *sunvane
    command: service archiving /etc/sunvane/sunvane.toml --data /data --clock data
  training:
    <<: *sunvane
    command: service training /etc/sunvane/sunvane.toml --data /data --clock data
  forecasting:
    <<: *sunvane
    command: service forecasting /etc/sunvane/sunvane.toml --data /data --clock data
  portfolio:
    <<: *sunvane
    command: service portfolio /etc/sunvane/sunvane.toml --data /data --clock data
  desk:
    <<: *sunvane
    command: service desk /etc/sunvane/sunvane.toml --data /data --clock data
  verification:
    <<: *sunvane
    command: service verification /etc/sunvane/sunvane.toml --data /data --clock data
  gateway:
    <<: *sunvane
    command: service gateway /etc/sunvane/sunvane.toml --data /data --clock data --no-auth
    ports: ["127.0.0.1:8000:8000"]
  feed:
    <<: *sunvane
    command: feed /etc/sunvane/sunvane.toml

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./deploy/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/rules.yml:/etc/prometheus/rules.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    volumes: [./deploy/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro]
    ports: ["127.0.0.1:9093:9093"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
    volumes: [./deploy/grafana:/etc/grafana/provisioning:ro]
    ports: ["127.0.0.1:3000:3000"]
    restart: unless-stopped

volumes:
  kafka:
  sunvane:
  prometheus:
