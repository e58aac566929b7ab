"""Joining a Ray cluster, or starting a private one on this machine."""

import logging
import os
import re
import secrets
import signal
import site
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil

from bfray.common.cache import cache_root
from bfray.common.errors import ExecutionError, InputError
from bfray.common.folder import LocalFolder
from bfray.common.processes import start_module
from bfray.plugins.files import Files
from bfray.sweep.execution.calls import Pool
from bfray.sweep.execution.machine import is_in_job, usable_cpus
from bfray.sweep.execution.ray_internals import (
    on_loopback,
    reread_authentication,
    without_autoscaler_messages,
    without_services,
)

log = logging.getLogger(__name__)

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # or `uv run` makes Ray upload the working folder
}
_LOCAL_STARTS = 3
_TIMED_OUT = re.compile("timed out|timeout|failed to (start|connect)", re.IGNORECASE)
_LONGEST_TEMP_PATH = 35  # Ray's socket paths add about 70 characters, and the limit is 107


def cluster_address(address: str | None) -> str | None:
    """The cluster to join, checked; None to start Ray locally."""
    address = address or os.environ.get("RAY_ADDRESS") or ("auto" if is_in_job() else "local")
    if address in ("local", "auto"):
        return None if address == "local" else address
    if "://" in address:
        raise InputError(
            f"Ray address {address}: a driver joins a cluster by HOST:PORT, from one of its nodes. "
            "From elsewhere use `ray job submit`, or pass --address local"
        )
    try:
        parts = urlsplit(f"//{address}")
        socket.create_connection((parts.hostname, parts.port or 0), timeout=5).close()
    except (OSError, ValueError) as error:
        raise InputError(
            f"Ray address {address}: no cluster answers there ({error}). "
            "Give the head's HOST:PORT, or pass --address local"
        ) from None
    return address


@contextmanager
def ray_pool(
    address: str | None,
    workers: int | None,
    demand: int,
    files: Files | None = None,
    timeout: float | None = None,
    programs: Sequence[str] = (),
) -> Iterator[Pool]:
    """Leaves the process as it found it. A Ray that the caller has started is used as it is."""
    with ExitStack() as stack:
        variables = {}
        if "ray" in sys.modules and sys.modules["ray"].is_initialized():
            pass
        elif address:
            stack.enter_context(_environment(_QUIET))
            stack.enter_context(without_autoscaler_messages())
            stack.enter_context(_session(address=address))
        else:
            workers = min(workers or demand, usable_cpus(), demand)
            programs = ()  # The workers share this machine's cache.
            variables = _home(str(Path.home()))
            stack.enter_context(_local_session(workers))
        from bfray.sweep.execution.pool import ActorPool

        pool = ActorPool(workers, variables, files, timeout, programs)
        stack.callback(pool.close)
        yield pool


@contextmanager
def _local_session(cpus: int) -> Iterator[None]:
    """On loopback alone, with a token of its own and no call to any outside host."""
    # With this file in its home, Ray does not ask the clouds' metadata addresses where it is.
    home = LocalFolder(cache_root() / "ray-home")
    home.write("ray_bootstrap_config.yaml", b"{}", durable=False)
    with ExitStack() as stack:
        private = _QUIET | {
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "BFRAY_CACHE_DIR": str(cache_root()),
            "PYTHONUSERBASE": site.getuserbase(),
            "OPENBLAS_NUM_THREADS": "1",
            # These are for the dashboard, which a private Ray does not have.
            "RAY_enable_metrics_collection": "0",
            "RAY_task_events_report_interval_ms": "0",
        }
        temporary = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
        if len(temporary) > _LONGEST_TEMP_PATH and sys.platform != "win32":
            private["RAY_TMPDIR"] = "/tmp"
        with _environment(_QUIET):
            import ray  # noqa: F401  (it must not keep the private settings for later sessions)
        stack.callback(reread_authentication)
        stack.enter_context(_environment(private))
        stack.enter_context(on_loopback())
        if not reread_authentication():
            log.warning(
                "This version of Ray cannot be given a token, so other accounts on this machine "
                "may be able to reach it while the sweep runs. Ray has tokens from 2.52."
            )
        after_ray = stack.enter_context(ExitStack())
        with _environment(_home(home.location)), without_services():
            stack.enter_context(_session(address="local", num_cpus=cpus, include_dashboard=False))
        after_ray.enter_context(_reaper_of_agents())
        yield


def _reaper_of_agents() -> "subprocess.Popen[bytes]":
    agents = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if child.name().removesuffix(".exe") == "raylet":
                agents += [str(agent.pid) for agent in child.children()]
    return start_module("bfray.sweep.execution.reaper", *agents, stdin=subprocess.PIPE)


def _home(folder: str) -> dict[str, str]:
    return {"USERPROFILE" if sys.platform == "win32" else "HOME": folder}


@contextmanager
def _session(**options: Any) -> Iterator[None]:
    import ray

    on_terminate = signal.getsignal(signal.SIGTERM)
    hook = sys.excepthook
    try:
        try:
            _start(options)
        except Exception as error:
            raise ExecutionError(
                f"Ray did not start: {error}\nMend that, or use --executor inline"
            ) from error
        finally:
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)  # Ray puts in its own
        yield
    finally:
        ray.shutdown()
        sys.excepthook = hook


def _start(options: Mapping[str, Any]) -> None:
    """On a busy machine a local Ray can miss its own deadlines, most often at its first start."""
    import ray

    for tries_left in reversed(range(_LOCAL_STARTS if options["address"] == "local" else 1)):
        before = set(psutil.Process().children())
        try:
            ray.init(logging_level=logging.ERROR, **options)
            return
        except Exception as error:
            ray.shutdown()
            _end_failed_start(set(psutil.Process().children()) - before)
            if not tries_left or not _TIMED_OUT.search(str(error)):
                raise
            log.warning("Ray did not start in time, as happens on a busy machine. Trying again.")


def _end_failed_start(new_children: Iterable[psutil.Process]) -> None:
    """Ray forgets the processes of a start that failed. The caller's own are left alone."""
    import ray

    package = str(Path(ray.__file__).parent)
    found = []
    for child in new_children:
        with suppress(psutil.Error):
            if any(part.startswith(package) for part in child.cmdline()):
                found += [child, *child.children(recursive=True)]
    for process in found:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(found, timeout=5)


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Also undoes what Ray itself sets meanwhile."""
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({k: v for k, v in before.items() if os.environ.get(k) != v})
