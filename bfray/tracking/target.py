"""Which MLflow store to use."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote

from bfray.common.errors import InputError

QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
_SQLITE = "sqlite:///"
_SCHEMES = r"(https?|databricks[\w-]*|(postgresql|mysql|mssql)(\+\w+)?)://.+|databricks"


def resolve_uri(given: str | None, default_folder: Path) -> str:
    """`given`, else `MLFLOW_TRACKING_URI`, else SQLite in `default_folder`. Paths get absolute."""
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(default_folder / "mlflow.db")
    if path := sqlite_path(uri):
        return sqlite_uri(path.expanduser().absolute())
    if not re.fullmatch(_SCHEMES, uri):
        raise InputError(
            f"{'--tracking-uri' if given else 'MLFLOW_TRACKING_URI'}: {shown_uri(uri)} is neither "
            "a server nor a database. Use http://HOST:PORT or sqlite:///path/to/mlflow.db"
        )
    return uri


def sqlite_uri(path: Path) -> str:
    return _SQLITE + re.sub(r"[%?]", lambda found: quote(found[0]), str(path))


def sqlite_path(uri: str) -> Path | None:
    path = uri.removeprefix(_SQLITE).partition("?")[0]
    return Path(unquote(path)) if uri.startswith(_SQLITE) and path else None


def artifact_folder(store: Path) -> Path:
    """Beside a SQLite store; MLflow's default is under whichever folder is current."""
    return store.with_name(f"{store.stem}-artifacts")


def shown_uri(text: str) -> str:
    """Without any password."""
    return re.sub(r"://[^/\s]*@", "://", text)


def comparison_link(server: str, experiment_id: str) -> str:
    """MLflow's own front page is its view for language models."""
    query = "workflowType=machine_learning&compareRunsMode=CHART"
    return f"{shown_uri(server).rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
