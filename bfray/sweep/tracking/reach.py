"""A quick look at whether a store will answer, and why not. MLflow's own retries take minutes."""

import sqlite3
from contextlib import closing
from urllib.parse import urlsplit

from urllib3.util.retry import Retry

from bfray.sweep.tracking.retries import MOST_RETRIES, BusyError
from bfray.sweep.tracking.target import PLATFORMS, has_plugin, scheme_of, shown_uri, sqlite_path

_TIMEOUT_SECONDS = 4
_ANY_CALL = "api/2.0/mlflow/experiments/get?experiment_id=0"  # /health passes for any host name


def check_reachable(uri: str) -> None:
    """Raise if a SQLite store is locked or damaged, a server is silent, or a plugin is missing."""
    path = sqlite_path(uri)
    scheme = scheme_of(uri)
    if path and path.exists():
        with closing(sqlite3.connect(path, timeout=_TIMEOUT_SECONDS)) as database:
            database.execute("BEGIN IMMEDIATE")
    elif scheme in ("http", "https"):
        _check_server(uri)
    elif scheme in PLATFORMS and not has_plugin(scheme):
        raise ConnectionError(f"this address needs the package {PLATFORMS[scheme]}; install it")


def explained(error: Exception) -> str:
    """Describe an error in one line, without any password."""
    if isinstance(error, ModuleNotFoundError) and error.name:
        return f"that needs the module {error.name}; install it"
    return shown_uri(str(error).strip().partition("\n")[0][:400]) or repr(error)


def _check_server(uri: str) -> None:
    import requests  # type: ignore[import-untyped, unused-ignore]

    # Only a server that says it is busy is asked again.
    retry = Retry(MOST_RETRIES, connect=0, read=0, other=0, status_forcelist=[429])
    try:
        with requests.Session() as session:
            session.mount(f"{scheme_of(uri)}://", requests.adapters.HTTPAdapter(max_retries=retry))
            answer = session.get(f"{uri.rstrip('/')}/{_ANY_CALL}", timeout=_TIMEOUT_SECONDS)
    except requests.exceptions.SSLError:
        return  # It answers, and MLflow has its own settings for certificates.
    except requests.exceptions.RetryError:
        raise BusyError("the server refuses more requests for now (429)") from None
    except requests.RequestException:
        raise ConnectionError("the server does not answer") from None
    if answer.status_code == 403 and "Invalid Host header" in answer.text:
        host = urlsplit(shown_uri(uri)).netloc
        raise ConnectionError(
            f'the server does not know itself as {host} (403, "Invalid Host header"). '
            f"Start it with `mlflow server --allowed-hosts {host}`"
        )
