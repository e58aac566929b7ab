"""An allocator's SQLite file: its tables, its errors, and the queue for it."""

import hashlib
import json
import os
import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any

from bfray.common.errors import InputError, StorageError, check_format_version
from bfray.live.state_file import full_path

APPLICATION_ID, FORMAT_VERSION = int.from_bytes(b"bfry"), 1
_TABLES = (
    # `setup` never changes. `snapshot` is the state after some event. `earlier` counts the rounds
    # before the first event. `boot` is when the machine started.
    "CREATE TABLE documents (name TEXT PRIMARY KEY, json BLOB NOT NULL, sha256 TEXT NOT NULL)",
    """CREATE TABLE events (
        number INTEGER PRIMARY KEY,  -- without gaps
        kind TEXT NOT NULL,  -- select, update, add, retire, pause, resume, leap, tick or snapshot
        time REAL NOT NULL,  -- seconds since 1970
        id INTEGER,  -- of the decision
        g INTEGER,  -- its group's place in the setup
        arm TEXT,
        value REAL,  -- the probability, or the reward
        detail TEXT  -- JSON: the arms of a change, or the groups that a decision found away
    )""",
)
_RESTORE = "Restore a backup, or start another file"


def is_allocator_file(path: object) -> bool:
    """Whether `Allocator.open` made it."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(os.path.expanduser(path)):
        return False
    try:
        # Only SQLite may open the file: closing it any other way would drop this process's locks.
        connection = connect(full_path(path), "ro")
        try:
            return bool(_pragma(connection, "application_id") == APPLICATION_ID)
        finally:
            connection.close()
    except sqlite3.Error as error:
        return error.sqlite_errorname == "SQLITE_CORRUPT"  # so that reading it says so


def connect(path: Path, mode: str) -> sqlite3.Connection:
    uri = f"{path.as_uri()}?mode={mode}"
    if mode == "ro" and not os.path.exists(f"{path}-wal") and not os.access(path.parent, os.W_OK):
        uri += "&immutable=1"
    return sqlite3.connect(uri, 30, isolation_level=None, check_same_thread=False, uri=True)


def is_made(path: Path, connection: sqlite3.Connection) -> bool:
    """False if it is empty, and an error if it is anything but an allocator's."""
    # In one statement, since another process may be making it just now.
    query = "SELECT * FROM pragma_application_id, pragma_schema_version"
    application, has_tables = connection.execute(query).fetchone()
    if application != APPLICATION_ID:
        if has_tables:
            raise InputError(f"{path} is another program's database. Choose another path")
        return False
    check_format_version(path, _pragma(connection, "user_version"), FORMAT_VERSION, _RESTORE)
    return True


def create_tables(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
    for table in _TABLES:
        connection.execute(table)


def write_document(connection: sqlite3.Connection, name: str, value: object) -> None:
    data = json.dumps(value, separators=(",", ":")).encode()
    row = name, data, hashlib.sha256(data).hexdigest()
    connection.execute("INSERT OR REPLACE INTO documents VALUES (?, ?, ?)", row)


def read_document(path: Path, connection: sqlite3.Connection, name: str) -> Any:
    row = connection.execute("SELECT json, sha256 FROM documents WHERE name = ?", [name]).fetchone()
    if not row or not isinstance(row[0], bytes) or hashlib.sha256(row[0]).hexdigest() != row[1]:
        raise damaged(path, f"its {name} fails its checksum")
    return json.loads(row[0])


def damaged(path: Path, cause: object) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Nothing was written to it. {_RESTORE}")


def explained(path: Path, error: sqlite3.Error | OSError) -> Exception:
    name = getattr(error, "sqlite_errorname", "")
    if name == "SQLITE_NOTADB":
        return InputError(
            f"{path} is damaged, or is not an allocator's file. If `save` wrote it, use "
            f"Allocator.load, or Allocator.open(new_path, state=this_path). Otherwise: {_RESTORE}"
        )
    if isinstance(error, sqlite3.Error) and name in ("", "SQLITE_ERROR", "SQLITE_CORRUPT"):
        return damaged(path, error)
    return StorageError(
        f"cannot use {path}: {getattr(error, 'strerror', None) or error}. This call changed "
        "nothing, and all earlier ones are stored. Check the disk's free space and the folder's "
        "permissions, then call again"
    )


class Turnstile:
    """A lock among processes, which the system frees when its holder dies.

    The next in line holds the gate, so one that has just left cannot push in again. SQLite's own
    lock is polled, and lets a busy process starve the others.

    The lock's file also holds the last id given, which outlives the restoring of a backup.
    """

    def __init__(self, path: Path) -> None:
        import fcntl  # which Windows lacks, and only a file needs

        self._flock, self._hold, self._free = fcntl.flock, fcntl.LOCK_EX, fcntl.LOCK_UN
        self._gate, self._lock = (
            open(os.open(f"{path}-{end}", os.O_RDWR | os.O_CREAT, 0o666), "r+b", 0)  # noqa: SIM115
            for end in ("gate", "lock")
        )

    def last_id(self) -> int | None:
        stored = os.pread(self._lock.fileno(), 8, 0)
        return int.from_bytes(stored) if stored else None

    def note_id(self, key: int) -> None:
        with suppress(OSError):  # the call is stored, so a full disk must not fail it now
            os.pwrite(self._lock.fileno(), key.to_bytes(8), 0)

    def acquire(self) -> None:
        try:
            self._flock(self._gate, self._hold)
            self._flock(self._lock, self._hold)
        finally:
            self._flock(self._gate, self._free)

    def release(self) -> None:
        self._flock(self._lock, self._free)

    def close(self) -> None:
        self._gate.close()
        self._lock.close()


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]
