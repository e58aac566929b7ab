"""Ray and MLflow with no call to an outside host, and nothing in the user's home."""

import os
import secrets
import sys
import tempfile
from pathlib import Path

from bfray.common.cache import cache_root

OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def go_offline():
    """Call before either is imported. Returns the temporary home."""
    home = tempfile.TemporaryDirectory(prefix="bfray-home-", ignore_cleanup_errors=True)
    Path(home.name, "ray_bootstrap_config.yaml").write_text("{}")
    os.environ.update(OFFLINE, BFRAY_CACHE_DIR=str(cache_root()), HOME=home.name)
    os.environ["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    tracking = "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME", "MLFLOW_EXPERIMENT_ID"
    for name in ("RAY_ADDRESS", "RAY_JOB_CONFIG_JSON_ENV_VAR", *tracking):
        os.environ.pop(name, None)
    return home
