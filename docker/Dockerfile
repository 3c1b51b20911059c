# One image for the monitor, MLflow and Prefect. Build it from the repository's root:
#   docker build --file docker/Dockerfile --tag conformal-monitor .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY conformal_monitor conformal_monitor
RUN python -m venv /opt/venv \
    && /opt/venv/bin/pip install --no-cache-dir --constraint requirements.lock ".[postgres]"

FROM python:3.11-slim-bookworm
RUN useradd --create-home --uid 10001 monitor
COPY --from=build /opt/venv /opt/venv
ENV PATH=/opt/venv/bin:$PATH
ENV PYTHONUNBUFFERED=1
ENV DO_NOT_TRACK=true
# Prefect's server writes a copy of its pages, by default beside its own code.
ENV PREFECT_SERVER_UI_STATIC_DIRECTORY=/tmp/prefect-ui
# The monitor is healthy while it polls Prefect. Other commands set a HEALTH_URL of their own.
ENV PREFECT_RUNNER_SERVER_ENABLE=true
ENV PREFECT_RUNNER_SERVER_HOST=127.0.0.1
ENV PREFECT_RUNNER_SERVER_PORT=8080
ENV HEALTH_URL=http://127.0.0.1:8080/health
HEALTHCHECK --interval=15s --timeout=10s --start-period=3m \
    CMD ["python", "-c", "import os, urllib.request as web; web.urlopen(os.environ['HEALTH_URL'], timeout=8)"]
USER 10001
WORKDIR /home/monitor
CMD ["conformal-monitor", "serve"]
