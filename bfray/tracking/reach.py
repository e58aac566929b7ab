"""A quick look at whether a store will answer. MLflow's own retries take minutes."""

import sqlite3
from contextlib import closing

from bfray.tracking.target import sqlite_path

_PATIENCE_SECONDS = 4


def check_reachable(uri: str) -> None:
    """Raises if a SQLite store is locked or damaged, or a server is silent."""
    path = sqlite_path(uri)
    if path and path.exists():
        with closing(sqlite3.connect(path, timeout=_PATIENCE_SECONDS)) as database:
            database.execute("BEGIN IMMEDIATE")
    elif uri.startswith(("http://", "https://")):
        import requests  # type: ignore[import-untyped, unused-ignore]

        try:
            requests.get(f"{uri.rstrip('/')}/health", timeout=_PATIENCE_SECONDS)
        except requests.exceptions.SSLError:
            return  # it answers, and MLflow has its own settings for certificates
        except requests.RequestException:
            raise ConnectionError("the server does not answer") from None
