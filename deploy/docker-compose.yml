# The whole system with TLS on every link: `docker compose up` in this folder.
# Each `up` runs one new experiment. See docs/deployment.md.

x-locked-down: &locked-down
  user: "999:999"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-fedab: &fedab
  <<: *locked-down
  image: fedab:local
  pull_policy: never
  init: true
  tmpfs: [/tmp]

x-health: &health
  interval: 5s
  timeout: 15s
  retries: 6
  start_period: 60s

x-aggregator: &aggregator
  <<: *fedab
  command: [server]
  environment:
    FEDAB_LISTEN: 0.0.0.0:7070
    FEDAB_DATABASE: postgresql://fedab@postgres:5432/fedab?sslmode=verify-full&sslrootcert=/etc/fedab/aggregator/ca.pem&passfile=/etc/fedab/aggregator/pgpass
    FEDAB_ESTIMATOR: estimator:7071
    FEDAB_TLS_CERT: /etc/fedab/aggregator/aggregator.pem
    FEDAB_TLS_KEY: /etc/fedab/aggregator/aggregator.key
    FEDAB_CA: /etc/fedab/aggregator/ca.pem
    FEDAB_ANALYST_TOKEN: "@/etc/fedab/aggregator/analyst.token"
    FEDAB_ESTIMATOR_TOKEN: "@/etc/fedab/aggregator/estimator.token"
    FEDAB_ENROLMENT_KEY: "@/etc/fedab/aggregator/enrolment.key"
    FEDAB_WORKERS: "1"
  volumes: ["aggregator-credentials:/etc/fedab/aggregator:ro"]
  networks: [front, back]
  healthcheck:
    <<: *health
    test: [CMD, fedab, health, --server, "localhost:7070"]
  depends_on:
    postgres: {condition: service_healthy}
    estimator: {condition: service_healthy}
  restart: unless-stopped
  stop_grace_period: 30s

x-analyst: &analyst
  <<: *fedab
  entrypoint: [sh, -ec]
  environment:
    FEDAB_SERVER: aggregator-1:7070,aggregator-2:7070
    FEDAB_CA: /etc/fedab/analyst/ca.pem
    FEDAB_ANALYST_TOKEN: "@/etc/fedab/analyst/analyst.token"
    FEDAB_PATIENCE: "120"
  networks: [front]

services:
  # Writes fresh credentials on the first `up`, and leaves them alone after that.
  credentials:
    <<: *fedab
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command:
      - certs
      - /etc/fedab
      - --by-role
      - --host=aggregator=aggregator-1
      - --host=aggregator=aggregator-2
      - --host=estimator=estimator
      - --host=postgres=postgres
    volumes:
      - aggregator-credentials:/etc/fedab/aggregator
      - estimator-credentials:/etc/fedab/estimator
      - postgres-credentials:/etc/fedab/postgres
      - analyst-credentials:/etc/fedab/analyst
      - device-credentials:/etc/fedab/device
    network_mode: none

  postgres:
    <<: *locked-down
    image: postgres:15-bookworm
    command:
      - postgres
      - --ssl=on
      - --ssl_cert_file=/etc/fedab/postgres/postgres.pem
      - --ssl_key_file=/etc/fedab/postgres/postgres.key
      - --hba_file=/etc/fedab/pg_hba.conf
    environment:
      POSTGRES_USER: fedab
      POSTGRES_DB: fedab
      POSTGRES_PASSWORD_FILE: /etc/fedab/postgres/postgres.password
    volumes:
      - postgres-credentials:/etc/fedab/postgres:ro
      - ./pg_hba.conf:/etc/fedab/pg_hba.conf:ro
      - database:/var/lib/postgresql/data
    tmpfs: [/tmp, "/var/run/postgresql:uid=999,gid=999"]
    networks: [back]
    healthcheck:
      <<: *health
      # Over TCP, which stays closed until the image has finished setting itself up.
      test: [CMD, pg_isready, --host=localhost, --username=fedab]
    depends_on:
      credentials: {condition: service_completed_successfully}
    restart: unless-stopped

  estimator:
    <<: *fedab
    command: [estimator]
    environment:
      FEDAB_LISTEN: 0.0.0.0:7071
      FEDAB_TLS_CERT: /etc/fedab/estimator/estimator.pem
      FEDAB_TLS_KEY: /etc/fedab/estimator/estimator.key
      FEDAB_ESTIMATOR_TOKEN: "@/etc/fedab/estimator/estimator.token"
    volumes: ["estimator-credentials:/etc/fedab/estimator:ro"]
    networks: [back]
    healthcheck:
      <<: *health
      test: [CMD, fedab, health, --server, "localhost:7071", --ca, /etc/fedab/estimator/ca.pem]
    depends_on:
      credentials: {condition: service_completed_successfully}
    restart: unless-stopped

  aggregator-1: *aggregator
  aggregator-2: *aggregator

  # An experiment is collected only once, so each `up` gives the spec a new name.
  experiment:
    <<: *analyst
    command:
      - |
        name="checkout-$$(date -u +%Y%m%d-%H%M%S)"
        sed "1s/.*/name = \"$$name\"/" /etc/fedab/experiment.toml > /var/lib/fedab/spec.toml
        echo "$$name" > /var/lib/fedab/name
        fedab experiment create /var/lib/fedab/spec.toml
    volumes:
      - analyst-credentials:/etc/fedab/analyst:ro
      - ./experiment.toml:/etc/fedab/experiment.toml:ro
      - experiment:/var/lib/fedab
    depends_on:
      aggregator-1: {condition: service_healthy}
      aggregator-2: {condition: service_healthy}

  fleet:
    <<: *fedab
    command:
      - fleet
      - /var/lib/fedab/spec.toml
      - --devices=1000
      - --outcome=bought=bernoulli(0.30);bernoulli(0.45)
      - --processes=2
    environment:
      FEDAB_SERVER: aggregator-1:7070,aggregator-2:7070
      FEDAB_CA: /etc/fedab/device/ca.pem
      FEDAB_ENROLMENT_KEY: "@/etc/fedab/device/enrolment.key"
      FEDAB_PATIENCE: "120"
    volumes:
      - device-credentials:/etc/fedab/device:ro
      - experiment:/var/lib/fedab:ro
    networks: [front]
    depends_on:
      experiment: {condition: service_completed_successfully}

  analyst:
    <<: *analyst
    command:
      - |
        name="$$(cat /var/lib/fedab/name)"
        fedab experiment collect "$$name" --min-devices=1000 --wait
        fedab experiment result "$$name"
    volumes:
      - analyst-credentials:/etc/fedab/analyst:ro
      - experiment:/var/lib/fedab:ro
    depends_on:
      experiment: {condition: service_completed_successfully}

networks:
  front: {}
  back: {internal: true}

volumes:
  aggregator-credentials: {}
  estimator-credentials: {}
  postgres-credentials: {}
  analyst-credentials: {}
  device-credentials: {}
  database: {}
  experiment: {}
