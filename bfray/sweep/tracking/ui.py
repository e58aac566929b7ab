"""MLflow's web view of a SQLite store, on loopback."""

import os
import socket
import sqlite3
import subprocess
import sys
import time
import webbrowser
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bfray.common.errors import InputError, located
from bfray.common.processes import start_module, stop_family
from bfray.sweep.tracking.relocate import relocate
from bfray.sweep.tracking.target import (
    QUIET,
    artifact_folder,
    comparison_link,
    shown_uri,
    sqlalchemy_uri,
    sqlite_path,
    sqlite_uri,
)

_PORTS = range(5000, 6000)
_HOST = "127.0.0.1"
_LATEST = """
    SELECT experiment_id FROM runs JOIN experiments USING (experiment_id)
    WHERE experiments.lifecycle_stage = 'active' ORDER BY start_time DESC LIMIT 1
"""


def local_link(experiment_id: str, port: int | None = None) -> str:
    """Without a port, at the one that `bfray ui` would now take."""
    return comparison_link(f"http://{_HOST}:{port or _first_free(_PORTS)}", experiment_id)


def open_ui(uri: str, port: int | None) -> None:
    """Serve the store until interrupted."""
    store = sqlite_path(uri)
    if store is None:
        raise InputError(
            f"{shown_uri(uri)} is not a local store. Open that server in a browser, "
            "or pass --tracking-uri sqlite:///results/mlflow.db"
        )
    with _serving(store, port) as (link, server):
        print(f"MLflow is at {link}\nPress Ctrl-C to stop it.", flush=True)
        if sys.stdout.isatty() and (sys.platform != "linux" or os.environ.get("DISPLAY")):
            webbrowser.open(link)
        server.wait()


@contextmanager
def _serving(store: Path, port: int | None) -> Iterator[tuple[str, "subprocess.Popen[bytes]"]]:
    """The server, once it answers, and the link to the latest sweep's comparison."""
    experiment_id = _latest_experiment(store)
    port = _free_port(port)
    _check_schema(store)
    with suppress(sqlite3.Error, OSError):  # a read-only store is served as it is
        relocate(store)
    command = ["mlflow", "server", "--backend-store-uri", sqlalchemy_uri(store)]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", str(artifact_folder(store))]
    quiet = QUIET | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_LOGGING_LEVEL": "ERROR"}
    quiet |= {"PYTHONWARNINGS": "ignore", "UVICORN_LOG_LEVEL": "warning"}
    with start_module(*command, variables=quiet) as server:
        try:
            while not _answers(port):
                if server.poll() is not None:
                    raise InputError(f"MLflow could not serve {store}. Its message is above")
                time.sleep(0.2)
            yield local_link(experiment_id, port), server
        finally:
            stop_family(server)


def _check_schema(store: Path) -> None:
    """MLflow's server would migrate the store, just as its client would."""
    os.environ.update(QUIET)
    from bfray.sweep.tracking.database import (
        check_schema,  # It imports MLflow, which takes seconds.
    )

    with located(str(store)):
        check_schema(sqlite_uri(store))


def _latest_experiment(store: Path) -> str:
    try:
        with closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", uri=True)) as database:
            return str((database.execute(_LATEST).fetchone() or [0])[0])
    except sqlite3.Error as error:
        raise InputError(
            f"there is no MLflow store to read at {store} ({error}). "
            "Run a sweep from this folder first, or pass --tracking-uri"
        ) from None


def _free_port(wanted: int | None) -> int:
    if port := _first_free(_PORTS if wanted is None else [wanted]):
        return port
    raise InputError(f"--port: {wanted} is taken or not allowed. Choose another, or leave it out")


def _first_free(ports: Iterable[int]) -> int | None:
    for port in ports:
        with suppress(OSError, OverflowError):
            _bind("", port)  # macOS holds 5000 for AirPlay, yet lets loopback alone be bound
            return _bind(_HOST, port)
    return None


def _bind(host: str, port: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, sys.platform != "win32")
        probe.bind((host, port))
        return int(probe.getsockname()[1])


def _answers(port: int) -> bool:
    with suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
        return True
    return False
