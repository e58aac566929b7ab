"""Reading the address of an MLflow store, and showing it."""

import hashlib
import json
import os
import re
from importlib import metadata
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit
from urllib.request import url2pathname

from bfray.common.errors import InputError

QUIET = {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_MODEL_CATALOG_URI": ""}
# With this, an MLflow that goes by the tag opens the experiment on its runs and not its traces.
KIND_TAGS = {"mlflow.experimentKind": "custom_model_development"}
FOLDER_TAG = "bfray.folder"
PLATFORMS = {"azureml": "azureml-mlflow", "arn": "sagemaker-mlflow"}  # each one's plugin
REQUESTS_AT_A_TIME = 16

_SQLITE = "sqlite:///"
_DATABASE = r"((postgresql|mysql|mssql)(\+\w+)?|sqlite\+\w+)://.+"
_BUILT_IN = rf"(https?|databricks[\w-]*)://.+|databricks[\w-]*|{_DATABASE}"
# SQLAlchemy also takes a password with a slash or a space in it.
_ACCOUNT = re.compile(r"(?<=://)([^:/@\s]*:[^@\n]*@([^/\s]*@)?|[^/\s]*@)")
_SECRET_OPTION = r"[\w.-]*(password|passwd|pwd|secret|token|key|odbc_connect)=[^&\s]*"


def resolve_uri(given: str | None, default_folder: Path) -> str:
    """Take `given`, else `MLFLOW_TRACKING_URI`, else SQLite in `default_folder`.

    A SQLite store's path is made absolute.
    """
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or sqlite_uri(default_folder / "mlflow.db")
    if path := sqlite_path(uri):
        return sqlite_uri(Path(os.path.abspath(path.expanduser())))
    if not _can_work(uri):
        raise InputError(
            f"{'--tracking-uri' if given else 'MLFLOW_TRACKING_URI'}: {shown_uri(uri)} is not a "
            "server, a database or an address that an installed MLflow plugin takes. "
            "Use http://HOST:PORT or sqlite:///path/to/mlflow.db"
        )
    return uri


def scheme_of(uri: str) -> str:
    found = re.match(r"([A-Za-z][\w+.-]+):", uri)  # One letter is a drive.
    return found[1].lower() if found else "file"


def is_database(uri: str) -> bool:
    """Return whether MLflow's client opens the store itself, with no server in between."""
    return bool(sqlite_path(uri) or re.fullmatch(_DATABASE, uri))


def local_path(uri: str) -> Path | None:
    """Return an artifact location as a path, or None unless it is on this machine."""
    if uri.startswith("file:"):
        return Path(url2pathname(urlsplit(uri).path))
    return Path(uri) if scheme_of(uri) == "file" else None


def has_plugin(scheme: str) -> bool:
    return bool(metadata.entry_points(group="mlflow.tracking_store", name=scheme))


def _can_work(uri: str) -> bool:
    if (scheme := scheme_of(uri)) in PLATFORMS or re.fullmatch(_BUILT_IN, uri):
        return True
    if scheme == "file":  # MLflow refuses a plain folder unless told otherwise.
        return os.environ.get("MLFLOW_ALLOW_FILE_STORE", "").lower() in ("true", "1")
    return has_plugin(scheme)


def sqlite_uri(path: Path) -> str:
    return _SQLITE + re.sub(r"[%?]", lambda found: quote(found[0]), str(path))


def sqlite_path(uri: str) -> Path | None:
    path = uri.removeprefix(_SQLITE).partition("?")[0]
    return Path(unquote(path)) if uri.startswith(_SQLITE) and path else None


def sqlalchemy_uri(path: Path) -> str:
    """Before 2.1, SQLAlchemy takes a path as it stands."""
    if not metadata.version("sqlalchemy").startswith(("1.", "2.0.")):
        return sqlite_uri(path)
    if "?" in str(path):
        raise InputError(f"{path} has a ? in it. Choose another place, or upgrade SQLAlchemy")
    return f"{_SQLITE}{path}"


def artifact_folder(store: Path) -> Path:
    """Return a folder beside a SQLite store. MLflow's default is under the current folder."""
    return store.with_name(f"{store.stem}-artifacts")


def shown_uri(text: str) -> str:
    """Remove any password, whether it stands before the host or among the options.

    >>> shown_uri("postgresql://ana:s/cr@t@db/runs?password=x&sslmode=require&sslpassword=y")
    'postgresql://db/runs?sslmode=require'
    """
    text = re.sub(rf"&{_SECRET_OPTION}", "", text, flags=re.I)
    text = re.sub(rf"\?{_SECRET_OPTION}(&?)", lambda found: "?" * len(found[2]), text, flags=re.I)
    return _ACCOUNT.sub("", text)


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def comparison_link(server: str, experiment_id: str) -> str:
    """MLflow's own front page is its view for language models."""
    query = "workflowType=machine_learning&compareRunsMode=CHART"
    return f"{shown_uri(server).rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
