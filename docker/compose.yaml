# PostgreSQL, MLflow, Prefect and the monitor, with a simulated model. See docs/guides/schedule.md.
# MLflow and Prefect ask for no login, so their ports are published on loopback only.

x-image: &image
  image: conformal-monitor
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  restart: unless-stopped

x-password: &password ${POSTGRES_PASSWORD:?Put a password of your own in docker/.env}

services:
  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: monitor
      POSTGRES_PASSWORD: *password
    volumes:
      - database:/var/lib/postgresql/data
      - ./databases.sql:/docker-entrypoint-initdb.d/databases.sql:ro
    healthcheck:
      # By TCP, since the server that runs databases.sql answers on its socket and then restarts.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=monitor]
      interval: 5s
      retries: 24

  mlflow:
    <<: *image
    command:
      - mlflow
      - server
      - --backend-store-uri=postgresql+psycopg://monitor@postgres:5432/mlflow
      - --host=0.0.0.0
      - --port=5000
      - --workers=1
    environment:
      PGPASSWORD: *password
      MLFLOW_SERVER_ALLOWED_HOSTS: mlflow:5000,localhost:5000,127.0.0.1:5000
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      HEALTH_URL: http://127.0.0.1:5000/health
    ports: ["127.0.0.1:5000:5000"]
    volumes: ["artifacts:/home/monitor"]
    depends_on:
      postgres: { condition: service_healthy }

  prefect:
    <<: *image
    command: [prefect, server, start, --host=0.0.0.0, --port=4200]
    environment:
      PGPASSWORD: *password
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://monitor@postgres:5432/prefect
      PREFECT_SERVER_ANALYTICS_ENABLED: "false"
      PREFECT_SERVER_UI_API_URL: /api
      HEALTH_URL: http://127.0.0.1:4200/api/ready
    ports: ["127.0.0.1:4200:4200"]
    depends_on:
      postgres: { condition: service_healthy }

  seed:
    <<: *image
    restart: "no"
    command: [python, seed.py]
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
    healthcheck: { disable: true }
    volumes:
      - example:/home/monitor
      - ./example/seed.py:/home/monitor/seed.py:ro
    depends_on:
      mlflow: { condition: service_healthy }

  monitor:
    <<: *image
    command: [conformal-monitor, serve]
    environment:
      MLFLOW_TRACKING_URI: http://mlflow:5000
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_UI_URL: http://127.0.0.1:4200
      ALERT_WEBHOOK: ${ALERT_WEBHOOK:-}
    volumes:
      - example:/home/monitor
      - ./example/monitor.toml:/home/monitor/monitor.toml:ro
    stop_grace_period: 45s
    depends_on:
      prefect: { condition: service_healthy }
      seed: { condition: service_completed_successfully }

volumes:
  artifacts:
  database:
  example:
