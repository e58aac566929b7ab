# Ray with bfray installed. From the root of the checkout:
#
#   docker build --file infra/Dockerfile --tag bfray:0.4.0 .

FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/bfray
COPY pyproject.toml constraints.txt README.md ./
COPY bfray bfray
COPY sweeps sweeps
RUN pip install --no-cache-dir --constraint constraints.txt ".[s3]"

RUN useradd --create-home --uid 1000 ray
# Kubernetes' runAsNonRoot can check only a numeric user.
USER 1000
WORKDIR /home/ray
ENV HOME=/home/ray RAY_USAGE_STATS_ENABLED=0 MLFLOW_DISABLE_TELEMETRY=true
# The code is for the CPU that builds the image. A node with another kind compiles its own.
RUN bfray compile
