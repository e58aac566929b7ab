# For a cluster that has Ray, with pip beside it, but not bfray. From the root of the checkout:
#
#   ray job submit --runtime-env infra/runtime-env.yaml --working-dir sweeps -- python -m bfray run paper.toml

py_modules:
  - bfray
excludes: # a local sweep's output; Ray reads no ignore file above --working-dir
  - /results/*
  - "!/results/*.py" # these rules also apply to bfray's own source
pip:
  - altair==6.4.0
  - boto3==1.43.117
  - cyclopts==5.8.1
  - dateparser==1.5.1
  - fastexcel==0.21.0
  - filelock==4.7.0
  - fsspec==2026.9.0
  - jinja2==3.1.6
  - mlflow==3.18.2
  - numba==0.68.1
  - numpy==2.4.6 ; python_full_version < '3.12'
  - numpy==2.5.5 ; python_full_version >= '3.12'
  - platformdirs==4.16.0
  - polars==2.2.0
  - psutil==7.2.2
  - pyarrow==26.0.1
  - pydantic==2.14.4
  - regex==2026.12.10
  - requests==2.34.2
  - rich==15.0.0
  - s3fs==2026.9.0
  - scipy==1.17.1 ; python_full_version < '3.12'
  - scipy==1.18.1 ; python_full_version >= '3.12'
  - vl-convert-python==1.9.0.post1
env_vars:
  RAY_USAGE_STATS_ENABLED: "0"
  MLFLOW_DISABLE_TELEMETRY: "true"
