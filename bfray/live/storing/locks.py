"""The locks on an allocator's file: one for taking turns, and one that backs up SQLite's own."""

import os
import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from bfray.common.errors import InputError

try:
    import fcntl
except ImportError:  # Windows lacks it, and only an allocator in a file needs it.
    HAS_FILE_LOCKS = False
else:
    HAS_FILE_LOCKS = True


class _Span(NamedTuple):
    """SQLite holds a read lock on these bytes for as long as a connection is open."""

    suffix: str  # of the file's name
    start: int
    length: int


# See "File Locks" in https://sqlite.org/walformat.html.
_DATABASE = _Span("", 0x40000002, 510)
_LOG_INDEX = _Span("-shm", 128, 1)
_LONGEST_CLOSE_SECONDS = 30.0


def check_file_locks(path: Path) -> None:
    if not HAS_FILE_LOCKS:
        raise InputError(
            f"cannot keep an allocator in {path}: that needs the file locks of Linux or macOS. On "
            "Windows, use WSL, or make it in memory with Allocator(groups, ...) and `save` it"
        )


def has_queue_lock(path: Path) -> bool:
    return os.path.exists(f"{path}-lock")


class QueueLock:
    """This is a lock among processes, which the system frees when its holder dies.

    The next in line holds the gate, so one that has just left cannot push in again. SQLite's own
    lock is polled, and lets a busy process starve the others.

    The lock's file also holds the last id given, which outlives the restoring of a backup.
    """

    def __init__(self, path: Path) -> None:
        self._gate, self._lock = (
            open(os.open(f"{path}-{end}", os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0)  # noqa: SIM115
            for end in ("gate", "lock")
        )
        # The system's calls are quicker with numbers than with file objects.
        self._gate_number = self._gate.fileno()
        self._lock_number = self._lock.fileno()

    def last_id(self) -> int | None:
        stored = os.pread(self._lock_number, 8, 0)
        return int.from_bytes(stored) if stored else None

    def note_id(self, key: int) -> None:
        # This runs for every decision, and `suppress` would take as long as the write.
        try:  # noqa: SIM105
            os.pwrite(self._lock_number, key.to_bytes(8), 0)
        except OSError:
            pass  # The call is stored, so a full disk must not fail it now.

    def acquire(self) -> None:
        try:
            fcntl.flock(self._gate_number, fcntl.LOCK_EX)
            fcntl.flock(self._lock_number, fcntl.LOCK_EX)
        finally:
            fcntl.flock(self._gate_number, fcntl.LOCK_UN)

    def release(self) -> None:
        fcntl.flock(self._lock_number, fcntl.LOCK_UN)

    def close(self) -> None:
        self._gate.close()
        self._lock.close()


class _Descriptor(NamedTuple):
    number: int
    database: Path
    span: _Span
    process: int  # that opened it; a child of a fork shares its locks


_idle: list[_Descriptor] = []  # They hold no lock, but cannot be closed yet.


class ReaderLocks:
    """These are copies of the locks by which SQLite's connections know of each other.

    A process loses all its POSIX locks on a file when it closes any descriptor of that file, as
    every plain read or copy does. Another process would then take itself for the last user, and
    delete the log that this one still writes to. The copies are Linux's locks on an open file
    description, which nothing else in the process can drop. Elsewhere, this class does nothing.
    """

    def __init__(self, path: Path) -> None:
        """Call this before the connection first reads."""
        self._path = path
        self._held: list[_Descriptor] = []
        self._hold(_DATABASE)
        with self._apart_from_closers():
            pass  # One that began to tidy up has finished, and no other can begin now.

    def hold_log_index(self) -> None:
        """Call this after the connection has read, which makes that file."""
        self._hold(_LOG_INDEX)

    @contextmanager
    def closing(self) -> Iterator[None]:
        """Close the connection inside this.

        The last one deletes the log, and no other may start on that log meanwhile. SQLite's own
        lock for this could be dropped half way, by a copy in another thread.
        """
        held = list(self._held)
        try:
            with self._apart_from_closers():
                self._unlock(restores_sqlites=True)
                yield
        finally:
            _idle.extend(held)

    def release(self, restores_sqlites: bool = True) -> None:
        """Let go of the copies. SQLite gets its own locks back, in case it has lost them."""
        held = list(self._held)
        self._unlock(restores_sqlites)
        _idle.extend(held)

    def _unlock(self, restores_sqlites: bool) -> None:
        while self._held:
            held = self._held.pop()
            if held.process == os.getpid():
                if restores_sqlites:
                    with suppress(OSError):
                        _lock(held, fcntl.F_SETLK, fcntl.F_RDLCK)
                _lock(held, fcntl.F_OFD_SETLK, fcntl.F_UNLCK)

    @contextmanager
    def _apart_from_closers(self) -> Iterator[None]:
        """Hold a lock on the whole file, of a kind that is independent of SQLite's.

        The wait has an end, since a process that is suspended must not keep the file shut.
        """
        if not self._held or self._held[0].process != os.getpid():
            yield
            return
        own = self._held[0].number
        give_up = time.monotonic() + _LONGEST_CLOSE_SECONDS
        try:
            while not _try_flock(own) and time.monotonic() < give_up:
                time.sleep(0.001)
            yield
        finally:
            fcntl.flock(own, fcntl.LOCK_UN)

    def _hold(self, span: _Span) -> None:
        if sys.platform == "linux":
            with suppress(OSError):  # Some file systems have no such locks.
                held = _descriptor(self._path, span)
                try:
                    _lock(held, fcntl.F_OFD_SETLKW, fcntl.F_RDLCK)
                except BaseException:
                    _idle.append(held)
                    raise
                self._held.append(held)


def close_idle_descriptors() -> None:
    """Close those whose file no connection has open, since closing drops the process's locks."""
    for idle in list(_idle):
        is_needed = os.path.exists(f"{idle.database}-wal") and _is_current(idle)
        if not is_needed and _claim(idle):
            os.close(idle.number)


@contextmanager
def posing_as_a_reader(path: Path) -> Iterator[None]:
    """Keep a connection that is closed meanwhile from taking itself for the last one."""
    locks = ReaderLocks(path)
    try:
        yield
    finally:
        locks.release(restores_sqlites=False)


def _descriptor(database: Path, span: _Span) -> _Descriptor:
    """Return an idle descriptor of the file, or else a new one."""
    wanted = (database, span, os.getpid())
    for idle in list(_idle):
        is_wanted = (idle.database, idle.span, idle.process) == wanted
        if is_wanted and _is_current(idle) and _claim(idle):
            return idle
    return _Descriptor(os.open(f"{database}{span.suffix}", os.O_RDONLY), *wanted)


def _claim(idle: _Descriptor) -> bool:
    """Take it off the list. Return False if another thread was first."""
    try:
        _idle.remove(idle)
    except ValueError:
        return False
    return True


def _is_current(descriptor: _Descriptor) -> bool:
    """Return whether its file still has that name."""
    try:
        named = os.stat(f"{descriptor.database}{descriptor.span.suffix}")
        return os.path.samestat(os.fstat(descriptor.number), named)
    except OSError:
        return False


def _try_flock(number: int) -> bool:
    try:
        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _lock(descriptor: _Descriptor, command: int, kind: int) -> None:
    span = descriptor.span
    request = struct.pack("hhqqi4x", kind, os.SEEK_SET, span.start, span.length, 0)
    fcntl.fcntl(descriptor.number, command, request)
