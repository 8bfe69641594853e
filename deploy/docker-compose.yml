# The whole system with TLS on every link. `make compose` runs it once, and prints the result.
# Each `docker compose up` in this folder runs one new experiment. See docs/operators/deployment.md.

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

# A service that was healthy may be too busy to answer, so every job that dials one waits for it.
x-patient: &patient
  FEDAB_PATIENCE: "600"

x-health: &health
  interval: 5s
  timeout: 60s
  retries: 6
  start_period: 600s  # how long a job waits for a daemon to start; the first success ends it

x-postgres: &postgres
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
  tmpfs: [/tmp, "/var/run/postgresql:uid=999,gid=999"]
  healthcheck:
    <<: *health
    # Over TCP, which stays closed until the image has finished setting itself up.
    test: [CMD, pg_isready, --host=localhost, --username=fedab, --timeout=50]
  restart: unless-stopped

x-custody: &custody
  FEDAB_KEY: /var/lib/fedab-trustee/trustee.secret
  FEDAB_DATABASE: postgresql://fedab@trustee-postgres:5432/fedab?connect_timeout=30&sslmode=verify-full&sslrootcert=/etc/fedab/trustee/ca.pem&passfile=/etc/fedab/trustee/pgpass

x-aggregator: &aggregator
  <<: *fedab
  command: [server]
  environment:
    FEDAB_LISTEN: 0.0.0.0:7070
    FEDAB_HTTP: 0.0.0.0:7080
    FEDAB_ALLOW_ORIGIN: https://shop.example  # your site
    # High enough for the example's fleet, whose 1,000 devices share an address. Lower them after.
    FEDAB_SOURCE_ENROLMENTS: "1200"
    FEDAB_SOURCE_CALLS: "60000"
    FEDAB_DATABASE: postgresql://fedab@postgres:5432/fedab?connect_timeout=30&sslmode=verify-full&sslrootcert=/etc/fedab/aggregator/ca.pem&passfile=/etc/fedab/aggregator/pgpass
    FEDAB_ESTIMATOR: estimator:7071
    FEDAB_TLS_CERT: /etc/fedab/aggregator/aggregator.pem
    FEDAB_TLS_KEY: /etc/fedab/aggregator/aggregator.key
    FEDAB_CA: /etc/fedab/aggregator/ca.pem
    FEDAB_ANALYST_TOKEN: "@/etc/fedab/aggregator/analyst.token"
    FEDAB_READER_TOKEN: "@/etc/fedab/aggregator/reader.token"
    FEDAB_ESTIMATOR_TOKEN: "@/etc/fedab/aggregator/estimator.token"
    FEDAB_ENROLMENT_KEY: "@/etc/fedab/aggregator/enrolment.key"
    FEDAB_TRUSTEE: trustee:7072
    FEDAB_TRUSTEE_CA: /etc/fedab/trustee-client/ca.pem
    FEDAB_TRUSTEE_TOKEN: "@/etc/fedab/trustee-client/trustee.token"
    FEDAB_WORKERS: "1"
  volumes:
    - aggregator-credentials:/etc/fedab/aggregator:ro
    - trustee-client-credentials:/etc/fedab/trustee-client:ro
  networks: [front, back, trustee-front]
  healthcheck:
    <<: *health
    test: [CMD, fedab, health, --server, "localhost:7070", --expect-cert, /etc/fedab/aggregator/aggregator.pem]
  depends_on:
    postgres: {condition: service_healthy}
    estimator: {condition: service_healthy}
    trustee-credentials: {condition: service_completed_successfully}
  restart: unless-stopped
  stop_grace_period: 30s

x-analyst: &analyst
  <<: *fedab
  entrypoint: [sh, -ec]
  environment:
    <<: *patient
    FEDAB_SERVER: aggregator-1:7070,aggregator-2:7070
    FEDAB_CA: /etc/fedab/analyst/ca.pem
    FEDAB_ANALYST_TOKEN: "@/etc/fedab/analyst/analyst.token"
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
      - dashboard-credentials:/etc/fedab/dashboard
    network_mode: none

  postgres:
    <<: *postgres
    volumes:
      - postgres-credentials:/etc/fedab/postgres:ro
      - ./pg_hba.conf:/etc/fedab/pg_hba.conf:ro
      - database:/var/lib/postgresql/data
    networks: [back]
    depends_on:
      credentials: {condition: service_completed_successfully}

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
      test: [CMD, fedab, health, --server, "localhost:7071", --expect-cert, /etc/fedab/estimator/estimator.pem]
    depends_on:
      credentials: {condition: service_completed_successfully}
    restart: unless-stopped

  # The next four belong with another operator. On one machine they protect against nobody.
  trustee-credentials:
    <<: *fedab
    command:
      - certs
      - /etc/fedab
      - --for-trustee
      - --by-role
      - --host=trustee=trustee
      - --host=postgres=trustee-postgres
    volumes:
      - trustee-credentials:/etc/fedab/trustee
      - trustee-postgres-credentials:/etc/fedab/postgres
      - trustee-client-credentials:/etc/fedab/trustee-client
    network_mode: none
    depends_on:
      credentials: {condition: service_completed_successfully}  # which builds the image

  trustee-postgres:
    <<: *postgres
    volumes:
      - trustee-postgres-credentials:/etc/fedab/postgres:ro
      - ./pg_hba.conf:/etc/fedab/pg_hba.conf:ro
      - trustee-database:/var/lib/postgresql/data
    networks: [trustee-back]
    depends_on:
      trustee-credentials: {condition: service_completed_successfully}

  # Makes the key on the first `up`, and after that checks that the database still knows it.
  trustee-key:
    <<: *fedab
    entrypoint: [sh, -ec]
    command:
      - |
        fedab trustee-key > /var/lib/fedab-public/trustee.hex
    environment:
      <<: [*custody, *patient]
    volumes:
      - trustee-credentials:/etc/fedab/trustee:ro
      - trustee-key:/var/lib/fedab-trustee
      - trustee-public:/var/lib/fedab-public
    networks: [trustee-back]
    depends_on:
      trustee-postgres: {condition: service_healthy}

  trustee:
    <<: *fedab
    command: [trustee]
    environment:
      <<: *custody
      FEDAB_LISTEN: 0.0.0.0:7072
      FEDAB_TLS_CERT: /etc/fedab/trustee/trustee.pem
      FEDAB_TLS_KEY: /etc/fedab/trustee/trustee.key
      FEDAB_TRUSTEE_TOKEN: "@/etc/fedab/trustee/trustee.token"
    volumes:
      - trustee-credentials:/etc/fedab/trustee:ro
      - trustee-key:/var/lib/fedab-trustee  # and its mark, apart from the database
    networks: [trustee-front, trustee-back]
    healthcheck:
      <<: *health
      test: [CMD, fedab, health, --server, "localhost:7072", --expect-cert, /etc/fedab/trustee/trustee.pem]
    depends_on:
      trustee-key: {condition: service_completed_successfully}
    restart: unless-stopped
    stop_grace_period: 30s

  aggregator-1:
    <<: *aggregator
    ports: ["127.0.0.1:7080:7080"]

  aggregator-2:
    <<: *aggregator
    ports: ["127.0.0.1:7081:7080"]
    # A replica exits if another's migration keeps it waiting for 30 s, so they start in turn.
    depends_on:
      aggregator-1: {condition: service_healthy}

  dashboard:
    <<: *fedab
    command: [dashboard]
    environment:
      FEDAB_LISTEN: 0.0.0.0:7090
      FEDAB_TLS_CERT: /etc/fedab/dashboard/dashboard.pem
      FEDAB_TLS_KEY: /etc/fedab/dashboard/dashboard.key
      FEDAB_DASHBOARD_PASSWORD: "@/etc/fedab/dashboard/dashboard.password"
      FEDAB_SERVER: aggregator-1:7070,aggregator-2:7070
      FEDAB_CA: /etc/fedab/dashboard/ca.pem
      FEDAB_READER_TOKEN: "@/etc/fedab/dashboard/reader.token"
    volumes: ["dashboard-credentials:/etc/fedab/dashboard:ro"]
    networks: [front]
    ports: ["127.0.0.1:7090:7090"]
    depends_on:
      credentials: {condition: service_completed_successfully}
    restart: unless-stopped

  # An experiment is collected only once, so each `up` gives the spec a new name.
  experiment:
    <<: *analyst
    command:
      - |
        name="checkout-$$(date -u +%Y%m%d-%H%M%S)"
        key="$$(cat /var/lib/fedab-public/trustee.hex)"
        sed "s/@NAME@/$$name/; s/@TRUSTEE@/$$key/" /etc/fedab/experiment.toml > /var/lib/fedab/spec.toml
        echo "$$name" > /var/lib/fedab/name
        fedab experiment create /var/lib/fedab/spec.toml
    volumes:
      - analyst-credentials:/etc/fedab/analyst:ro
      - ./experiment.toml:/etc/fedab/experiment.toml:ro
      - experiment:/var/lib/fedab
      - trustee-public:/var/lib/fedab-public:ro
    depends_on:
      trustee: {condition: service_healthy}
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
      <<: *patient
      FEDAB_SERVER: aggregator-1:7070,aggregator-2:7070
      FEDAB_CA: /etc/fedab/device/ca.pem
      FEDAB_ENROLMENT_KEY: "@/etc/fedab/device/enrolment.key"
    volumes:
      - device-credentials:/etc/fedab/device:ro
      - experiment:/var/lib/fedab:ro
    networks: [front]
    depends_on:
      experiment: {condition: service_completed_successfully}

  # Its standard output is the result alone.
  analyst:
    <<: *analyst
    command:
      - |
        name="$$(cat /var/lib/fedab/name)"
        fedab experiment collect "$$name" --min-devices=1000 --wait >&2
        fedab experiment result "$$name"
    volumes:
      - analyst-credentials:/etc/fedab/analyst:ro
      - experiment:/var/lib/fedab:ro
    depends_on:
      experiment: {condition: service_completed_successfully}

networks:
  front: {}
  back: {internal: true}
  trustee-front: {internal: true}
  trustee-back: {internal: true}

volumes:
  aggregator-credentials: {}
  estimator-credentials: {}
  postgres-credentials: {}
  analyst-credentials: {}
  device-credentials: {}
  dashboard-credentials: {}
  database: {}
  experiment: {}
  trustee-credentials: {}
  trustee-postgres-credentials: {}
  trustee-client-credentials: {}
  trustee-database: {}
  trustee-key: {}
  trustee-public: {}
