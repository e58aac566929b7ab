"""One driver to a folder. A dead driver's lock does not count."""

import json
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from bfray.common.errors import InputError, StorageError
from bfray.common.folder import Folder, LocalFolder

_LOCK = "store/lock"
_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 6.0  # after which a driver on another machine counts as dead


def driver_lock(folder: Folder) -> AbstractContextManager[None]:
    return _file_lock(folder) if isinstance(folder, LocalFolder) else _lease(folder)


def has_driver(folder: Folder) -> bool:
    if not isinstance(folder, LocalFolder):
        return _is_held(folder)
    if not (folder.path / _LOCK).exists():
        return False
    try:
        with FileLock(folder.path / _LOCK, timeout=0):
            return False
    except OSError as error:  # a read-only folder has no driver either
        return isinstance(error, Timeout)


@contextmanager
def _file_lock(folder: LocalFolder) -> Iterator[None]:
    """The system lets go of it when the process ends, however that happens."""
    lock = FileLock(folder.path / _LOCK, timeout=0.5)  # outwaits a look by `has_driver`
    try:
        lock.acquire()
    except Timeout:
        raise _in_use(folder) from None
    except OSError as error:
        raise InputError(
            f"cannot write in {folder.location}: {error.strerror}. Choose another --out"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _lease(folder: Folder) -> Iterator[None]:
    """An object store has no locks, so the driver keeps rewriting a file with its name in it."""
    if _is_held(folder):
        raise _in_use(folder)
    me = psutil.Process()
    lease = {"token": uuid.uuid4().hex, "machine": _machine(), "pid": me.pid}
    lease["started"] = me.create_time()
    folder.write(_LOCK, json.dumps(lease).encode())
    time.sleep(0.5)  # of two drivers that start together, the later write wins
    if _holder(folder).get("token") != lease["token"]:
        raise _in_use(folder)
    done = threading.Event()

    def beat() -> None:
        while not done.wait(_BEAT_SECONDS):
            with suppress(StorageError):  # the driver's own next write reports it
                folder.write(_LOCK, json.dumps(lease | {"beat": time.time()}).encode())

    beating = threading.Thread(target=beat, daemon=True)
    beating.start()
    try:
        yield
    finally:
        done.set()
        beating.join()
        with suppress(InputError):
            folder.remove(_LOCK)


def _is_held(folder: Folder) -> bool:
    holder = _holder(folder)
    if holder.get("machine") == _machine():
        with suppress(psutil.Error):
            process = psutil.Process(holder["pid"])
            is_same = abs(process.create_time() - holder["started"]) < 2
            return is_same and process.status() != psutil.STATUS_ZOMBIE
        return False
    # Watching for a change needs no agreement between two machines' clocks.
    give_up = time.monotonic() + _SILENCE_SECONDS
    while holder and time.monotonic() < give_up:
        time.sleep(_BEAT_SECONDS / 2)
        if (latest := _holder(folder)) != holder:
            return bool(latest)
    return False


def _holder(folder: Folder) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.read(_LOCK) or b"{}"))
    except json.JSONDecodeError:
        return {}


def _machine() -> str:
    return f"{socket.gethostname()} {round(psutil.boot_time())}"


def _in_use(folder: Folder) -> InputError:
    return InputError(
        f"another bfray driver is already running in {folder.location}. "
        "Wait for it or stop it, or choose another --out"
    )
