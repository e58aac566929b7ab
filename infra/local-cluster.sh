#!/usr/bin/env bash
# A one-machine Ray cluster and an MLflow server, on loopback, until Ctrl-C.
# Usage: infra/local-cluster.sh [FOLDER]    (for MLflow's data, logs and jobs' default results)
# RAY_PORT, DASHBOARD_PORT and MLFLOW_PORT move the ports. Further arguments go to `ray start`.
set -euo pipefail

folder=${1:-$HOME/bfray-cluster}
mkdir -p "$folder"
folder=$(cd "$folder" && pwd)
answers() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }
: "${MLFLOW_PORT:=$(answers 5000 && echo 5001 || echo 5000)}"  # macOS has AirPlay on 5000
dashboard=http://127.0.0.1:${DASHBOARD_PORT:=8265}
export MLFLOW_TRACKING_URI=http://127.0.0.1:$MLFLOW_PORT  # jobs inherit it

export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0  # keeps Ray on loopback, on Linux too
export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_MODEL_CATALOG_URI= MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false

for port in "${RAY_PORT:=6379}" "$DASHBOARD_PORT" "$MLFLOW_PORT"; do
  if answers "$port"; then
    echo "Port $port is taken. Set RAY_PORT, DASHBOARD_PORT or MLFLOW_PORT to another." >&2
    exit 2
  fi
done

# Clients on this account find the token where Ray keeps it.
export RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(ray get-auth-token --generate 2>/dev/null) ||
  { echo "Ray gave no token. This needs Ray 2.52 or later on PATH." >&2; exit 2; }
export RAY_AUTH_TOKEN

# With this file in its home, Ray does not ask the clouds' metadata addresses where it is.
# Jobs still get this account's pip settings, caches and S3 credentials.
echo '{}' >"$folder/ray_bootstrap_config.yaml"
export XDG_CONFIG_HOME=${XDG_CONFIG_HOME:-$HOME/.config} XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}
export AWS_SHARED_CREDENTIALS_FILE=${AWS_SHARED_CREDENTIALS_FILE:-$HOME/.aws/credentials}

export RAY_TMPDIR=${RAY_TMPDIR:-$([ "$(uname)" = Linux ] && echo "${TMPDIR:-/tmp}" || echo /tmp)}
address_file=$RAY_TMPDIR/ray/ray_current_cluster

set -m  # a process group each, so that stopping one stops its children and nothing else
started=()
stop() {
  trap '' INT TERM
  for id in "${started[@]}"; do kill -TERM -- "-$id" 2>/dev/null || true; done
  wait
  # Or a later ray.init() would wait for this cluster.
  if grep -qs ":$RAY_PORT\$" "$address_file"; then rm -f "$address_file"; fi
}
trap stop EXIT
trap 'exit 130' INT
trap 'exit 143' TERM

mlflow server --host 127.0.0.1 --port "$MLFLOW_PORT" --workers 1 \
  --backend-store-uri "sqlite:///$folder/mlflow.db" --artifacts-destination "$folder/artifacts" \
  </dev/null >"$folder/mlflow.log" 2>&1 &
started+=($!)
HOME=$folder ray start --head --block --port "$RAY_PORT" \
  --dashboard-host 127.0.0.1 --dashboard-port "$DASHBOARD_PORT" "${@:2}" \
  </dev/null >"$folder/ray.log" 2>&1 &
started+=($!)

check() {
  for id in "${started[@]}"; do
    kill -0 "$id" 2>/dev/null || { echo "A server has stopped: see the logs in $folder." >&2; exit 1; }
  done
  sleep 0.5
}
until answers "$MLFLOW_PORT" && grep -q "Ray runtime started" "$folder/ray.log"; do check; done
echo "Ready. Ray: $dashboard  MLflow: $MLFLOW_TRACKING_URI  Results: $folder/bfray-results"
while true; do check; done
