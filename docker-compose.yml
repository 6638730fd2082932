# Servers to try unanim against, on loopback ports only. The passwords are for a developer's machine.
# This file has not run against a Docker engine.
#
#   docker compose up --wait                  all four
#   docker compose up --wait postgres mysql   some of them
#   docker compose down --volumes             remove them and their data
#
#   postgres://app:app@127.0.0.1:5432/orders
#   mysql://app:app@127.0.0.1:3306/billing
#   mssql://sa:Unanim-dev-1@127.0.0.1:1433/ledger?trustServerCertificate=true
#   nats://127.0.0.1:4222
services:
  postgres:
    image: postgres:17
    # The stock value is 0, which turns two-phase commit off.
    command: ["postgres", "-c", "max_prepared_transactions=100"]
    environment:
      POSTGRES_USER: app
      POSTGRES_PASSWORD: app
      POSTGRES_DB: orders
    ports: ["127.0.0.1:${POSTGRES_PORT:-5432}:5432"]
    healthcheck:
      # Over TCP, because the server that fills a new data folder listens on its socket only.
      test: ["CMD", "pg_isready", "-h", "127.0.0.1", "-U", "app", "-d", "orders"]
      interval: 2s
      retries: 60

  mysql:
    image: mysql:8.4
    environment:
      MYSQL_ROOT_PASSWORD: root
      MYSQL_USER: app
      MYSQL_PASSWORD: app
      MYSQL_DATABASE: billing
    volumes: ["./scripts/mysql-grants.sql:/docker-entrypoint-initdb.d/grants.sql:ro"]
    ports: ["127.0.0.1:${MYSQL_PORT:-3306}:3306"]
    healthcheck:
      test: ["CMD", "mysql", "-h", "127.0.0.1", "-uapp", "-papp", "-e", "xa recover"]
      interval: 2s
      retries: 90

  sqlserver:
    image: mcr.microsoft.com/mssql/server:2022-latest
    platform: linux/amd64
    environment:
      # Starting this service accepts Microsoft's licence for the Developer edition.
      ACCEPT_EULA: "Y"
      MSSQL_PID: Developer
      MSSQL_SA_PASSWORD: Unanim-dev-1
    ports: ["127.0.0.1:${MSSQL_PORT:-1433}:1433"]
    healthcheck:
      # The image has no setting that makes a database, so the check makes it.
      test:
        - CMD-SHELL
        - >-
          /opt/mssql-tools18/bin/sqlcmd -C -b -S 127.0.0.1 -U sa -P "$$MSSQL_SA_PASSWORD"
          -Q "if db_id('ledger') is null create database ledger"
      interval: 5s
      retries: 60

  nats:
    image: nats:2.11-alpine
    command: ["--jetstream", "--store_dir", "/data", "--http_port", "8222"]
    ports: ["127.0.0.1:${NATS_PORT:-4222}:4222"]
    healthcheck:
      test: ["CMD", "wget", "-q", "--spider", "http://127.0.0.1:8222/healthz"]
      interval: 2s
      retries: 30
