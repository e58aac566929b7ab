"""MLflow's web view of a SQLite store, on loopback."""

import os
import re
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
import webbrowser
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import metadata
from pathlib import Path

from bfray.common.errors import InputError, located
from bfray.common.processes import start_module, stop_family
from bfray.common.text import printable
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
_APP_NAME = "bfray"
_SWEEPS = """
    SELECT experiments.name, experiment_id FROM runs JOIN experiments USING (experiment_id)
    WHERE experiments.lifecycle_stage = 'active' AND runs.lifecycle_stage = 'active'
    GROUP BY experiment_id ORDER BY max(start_time) DESC
"""


def local_link(experiment_id: str, port: int | None = None) -> str:
    """Return the link to a sweep. Without a port, take the one that `bfray ui` now would."""
    return comparison_link(f"http://{_HOST}:{port or _first_free(_PORTS)}", experiment_id)


def open_ui(uri: str, port: int | None) -> None:
    """Print a link to each sweep in the store, and serve it until interrupted."""
    store = sqlite_path(uri)
    if store is None:
        raise InputError(
            f"{shown_uri(uri)} is not a local store. Open that server in a browser, "
            "or pass --tracking-uri sqlite:///results/mlflow.db"
        )
    sweeps = _sweeps_in(store)
    port = _free_port(port)
    with _serving(store, port) as server:
        links = {printable(name): local_link(key, port) for name, key in sweeps.items()}
        first_link = next(iter(links.values()), local_link("0", port))
        print(f"MLflow is at {first_link}")
        if links:
            print("Its sweeps, the latest first:")
        width = max(map(len, links), default=0)
        for name, link in links.items():
            print(f"  {name:<{width}}  {link}")
        print("Press Ctrl-C to stop it.", flush=True)
        if sys.stdout.isatty() and (sys.platform != "linux" or os.environ.get("DISPLAY")):
            webbrowser.open(first_link)
        # Once Polars is imported, the system restarts a blocking wait after Ctrl-C.
        while server.poll() is None:
            time.sleep(0.2)


@contextmanager
def _serving(store: Path, port: int) -> Iterator["subprocess.Popen[bytes]"]:
    """Yield the server once it answers."""
    _prepare_schema(store)
    with suppress(sqlite3.Error, OSError):  # A read-only store is served as it is.
        relocate(store)
    command = ["mlflow", "server", "--backend-store-uri", sqlalchemy_uri(store)]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    command += ["--default-artifact-root", str(artifact_folder(store))]
    variables = QUIET | {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_LOGGING_LEVEL": "ERROR",
        "PYTHONWARNINGS": "ignore",
        "UVICORN_LOG_LEVEL": "warning",
    }
    with tempfile.TemporaryDirectory(prefix="bfray-ui-") as plugins:
        if _has_two_views():
            _declare_app(Path(plugins))
            command += ["--app-name", _APP_NAME]
            variables["PYTHONPATH"] = os.pathsep.join([*map(str, sys.path), plugins])
        with start_module(*command, variables=variables) as server:
            try:
                while not _answers(port):
                    if server.poll() is not None:
                        raise InputError(f"MLflow could not serve {store}. Its message is above")
                    time.sleep(0.2)
                yield server
            finally:
                stop_family(server)


def _has_two_views() -> bool:
    """Return whether this MLflow is one whose front page `ui_app` has been made for."""
    major, minor = map(int, re.findall(r"\d+", metadata.version("mlflow"))[:2])
    return major == 3 and minor >= 18


def _declare_app(folder: Path) -> None:
    """Declare `ui_app` as a plugin of MLflow's, in a way that needs bfray not to be installed."""
    declaration = folder / "bfray_ui-0.dist-info"
    declaration.mkdir()
    (declaration / "METADATA").write_text("Metadata-Version: 2.1\nName: bfray-ui\nVersion: 0\n")
    entry_point = f"{_APP_NAME} = bfray.sweep.tracking.ui_app:app"
    (declaration / "entry_points.txt").write_text(f"[mlflow.app]\n{entry_point}\n")


def _prepare_schema(store: Path) -> None:
    """MLflow's server may migrate or refuse the store, just as its client would."""
    os.environ.update(QUIET)
    # This imports MLflow, which takes seconds.
    from bfray.sweep.tracking.database import prepare_schema, store_lock

    with ExitStack() as stack, located(str(store)):
        with suppress(OSError):  # A read-only store cannot be locked, or upgraded.
            stack.enter_context(store_lock(store))
        prepare_schema(sqlite_uri(store))


def _sweeps_in(store: Path) -> dict[str, str]:
    """Return the id of each experiment that has runs by its name, the latest first."""
    try:
        with closing(sqlite3.connect(f"{store.as_uri()}?mode=ro", uri=True)) as database:
            return {name: str(key) for name, key in database.execute(_SWEEPS)}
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
            _bind("", port)  # macOS holds 5000 for AirPlay, yet lets loopback alone be bound.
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
