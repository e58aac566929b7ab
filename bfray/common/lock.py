"""A folder has one driver at a time. A dead driver's lock does not count."""

import json
import math
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import psutil
from filelock import FileLock, Timeout

from bfray.common.bucket import RemoteFolder
from bfray.common.errors import InputError, StorageError
from bfray.common.folder import Folder, LocalFolder

_LOCK = "store/lock"
_BEAT = "store/beat"
_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 6.0  # after which a driver on another machine counts as dead
_TRUSTED_SECONDS = _SILENCE_SECONDS / 2


def driver_lock(folder: Folder) -> AbstractContextManager[None]:
    if isinstance(folder, RemoteFolder):
        return _lease(folder)
    assert isinstance(folder, LocalFolder)
    return _file_lock(folder)


def has_driver(folder: Folder) -> bool:
    if not isinstance(folder, LocalFolder):
        return _is_held(folder)
    if not (folder.path / _LOCK).exists():
        return False
    try:
        with FileLock(folder.path / _LOCK, timeout=0):
            return False
    except OSError as error:  # A read-only folder has no driver either.
        return isinstance(error, Timeout)


@contextmanager
def _file_lock(folder: LocalFolder) -> Iterator[None]:
    """The system lets go of it when the process ends, however that happens."""
    lock = FileLock(folder.path / _LOCK, timeout=0.5)  # `has_driver` holds it for a moment.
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


class _Lease:
    """An object store has no locks. One file names the driver, and it keeps rewriting another.

    The two are apart so that a driver which wakes from a pause cannot write over its successor's
    name.
    """

    def __init__(self, folder: RemoteFolder) -> None:
        self._folder = folder
        self._token = uuid.uuid4().hex
        self._is_lost = False
        self._confirmed_at = -math.inf

    def take(self) -> None:
        me = psutil.Process()
        holder = {"token": self._token, "machine": _machine(), "pid": me.pid}
        self._folder.write(_LOCK, json.dumps(holder | {"started": me.create_time()}).encode())
        time.sleep(0.5)  # Of two drivers that start together, the later write wins.
        if _holder(self._folder).get("token") != self._token:
            raise _in_use(self._folder)

    def check(self) -> None:
        """Raise if another driver has taken over. It asks the store only after a gap."""
        # This uses the wall clock, since the monotonic one stands still while a machine sleeps.
        if not self._is_lost and not 0 <= time.time() - self._confirmed_at < _TRUSTED_SECONDS:
            self.confirm()
        if self._is_lost:
            raise StorageError(
                f"another bfray driver took over {self._folder.location} while this one was "
                "paused or cut off, so this one has stopped. What it had stored is kept"
            )

    def confirm(self) -> None:
        asked_at = time.time()
        if _holder(self._folder).get("token") == self._token:
            self._confirmed_at = asked_at
        else:
            self._is_lost = True

    def beat(self, done: threading.Event) -> None:
        while not done.wait(_BEAT_SECONDS) and not self._is_lost:
            with suppress(StorageError, InputError):  # The driver's next write reports it.
                self.confirm()
                self._folder.write(_BEAT, f"{self._token} {time.time()}".encode())


@contextmanager
def _lease(folder: RemoteFolder) -> Iterator[None]:
    if _is_held(folder):
        raise _in_use(folder)
    lease = _Lease(folder)
    done = threading.Event()
    unchecked = folder.before_change
    lease.take()
    folder.before_change = lease.check
    beating = threading.Thread(target=lease.beat, args=(done,), daemon=True)
    beating.start()
    try:
        yield
    finally:
        done.set()
        folder.stop_waiting()
        beating.join()
        with suppress(StorageError, InputError):
            lease.confirm()
            folder.remove(_BEAT)
            folder.remove(_LOCK)
            folder.before_change = unchecked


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
    beat = folder.read(_BEAT) if holder else None
    while holder and time.monotonic() < give_up:
        time.sleep(_BEAT_SECONDS / 2)
        if (latest := _holder(folder)) != holder or folder.read(_BEAT) != beat:
            return bool(latest)
    return False


def _holder(folder: Folder) -> dict[str, Any]:
    try:
        return dict(json.loads(folder.read(_LOCK) or b"{}"))
    except json.JSONDecodeError:
        return {}


def _machine() -> str:
    """Name the place within which a process id means the same process.

    Containers can share a host's name and its boot time, and yet have process ids of their own.
    """
    namespace = ""
    if sys.platform == "linux":
        try:
            namespace = os.readlink("/proc/self/ns/pid")
        except OSError:  # Then no other driver counts as being here, and each is watched.
            namespace = uuid.uuid4().hex
    return f"{socket.gethostname()} {round(psutil.boot_time())} {namespace}"


def _in_use(folder: Folder) -> InputError:
    return InputError(
        f"another bfray driver is already running in {folder.location}. "
        "Wait for it or stop it, or choose another --out"
    )
