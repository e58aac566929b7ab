"""An allocator's SQLite file: its tables, its documents and its errors."""

import hashlib
import json
import os
import secrets
import sqlite3
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

from bfray.common.errors import InputError, StorageError, check_format_version
from bfray.live.deciding import saved
from bfray.live.deciding.saved import SavedOptions, SavedState
from bfray.live.storing.forks import notice_fork
from bfray.live.storing.migrations import upgraded
from bfray.live.storing.state_file import full_path

APPLICATION_ID = int.from_bytes(b"bfry")
FORMAT_VERSION = 3
_TABLES = (
    # These are `setup`, `snapshot`, `earlier` and `boot`, which is when the machine started.
    "CREATE TABLE documents (name TEXT PRIMARY KEY, json BLOB NOT NULL, sha256 TEXT NOT NULL)",
    """CREATE TABLE events (
        number INTEGER PRIMARY KEY,  -- without gaps
        kind TEXT NOT NULL,  -- select, update, cancel, pause and so on
        time REAL NOT NULL,  -- seconds since 1970
        id INTEGER,  -- of the decision
        g INTEGER,  -- its group's number
        arm TEXT,
        value REAL,  -- the probability, or the reward
        detail TEXT  -- JSON: the arms of a change, who was on offer, and the like
    )""",
)
_LOG_BYTES = 1 << 23  # that SQLite's log shrinks to, after a long reader has made it grow
_RESTORE = "Restore a backup, or start another file"


class Setup(SavedOptions):
    """This is how the file was made. It never changes."""

    groups: list[tuple[str, list[str]]]
    weights: NotRequired[dict[str, dict[str, float]]]


class EarlierRounds(TypedDict):
    """These are each group's rounds before the first remaining event, under the rules of then."""

    selected: list[int]
    missed: list[int]


class Snapshot(NamedTuple):
    at: int  # the last event that it includes
    seconds: float  # that the one before it took to write
    state: SavedState


def is_allocator_file(path: object) -> bool:
    """Return whether `Allocator.open` made this file."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(os.path.expanduser(path)):
        return False
    try:
        # Only SQLite may open the file: closing it any other way would drop this process's locks.
        file = full_path(path)
        with closing(connect(file, "ro", _must_leave_no_trace(file))) as connection:
            return bool(_pragma(connection, "application_id") == APPLICATION_ID)
    except sqlite3.Error as error:
        return error.sqlite_errorname == "SQLITE_CORRUPT"  # so that reading it says so


def connect(path: Path, mode: str, is_immutable: bool = False) -> sqlite3.Connection:
    notice_fork()
    uri = f"{path.as_uri()}?mode={mode}{'&immutable=1' * is_immutable}"
    return sqlite3.connect(uri, 30, isolation_level=None, check_same_thread=False, uri=True)


def configure_for_writing(connection: sqlite3.Connection) -> bool:
    """Return whether the file has SQLite's write-ahead log. A copy by `VACUUM INTO` has none."""
    # A commit reaches the system, which outlives any process, and not the disk itself.
    connection.execute("PRAGMA synchronous = NORMAL")
    # On macOS a plain sync leaves the data in the disk's own cache, where a power cut reorders it.
    connection.execute("PRAGMA checkpoint_fullfsync = ON")
    connection.execute(f"PRAGMA journal_size_limit = {_LOG_BYTES}")
    _pragma(connection, "schema_version")  # The first read opens the log.
    return bool(_pragma(connection, "journal_mode") == "wal")


def write_backup(path: Path, target: Path) -> None:
    """Write a copy as of one moment to `target`, which is replaced whole or not at all."""
    if target == path or os.path.exists(f"{target}-wal"):
        raise InputError(
            f"{target} is a database that is in use, or that was not closed. "
            "Back up to another path"
        )
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        copy_of(path, partial).close()
        partial.replace(target)
    except (sqlite3.Error, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        raise StorageError(
            f"cannot back up {path} to {target}: {cause}. Any earlier backup there is kept. "
            "Check the path, the disk's free space and the folder's permissions"
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def copy_of(path: Path, target: Path | None = None) -> sqlite3.Connection:
    """Copy the file as of one moment, to `target` or to a temporary file.

    Readers work on a copy, since SQLite's log grows for as long as anyone reads.
    """
    while True:
        is_immutable = _must_leave_no_trace(path)
        before = path.stat().st_mtime_ns
        copy = sqlite3.connect(target or "", isolation_level=None)
        with closing(connect(path, "ro", is_immutable)) as source:
            _pragma(source, "schema_version")  # Unlike a backup, this says what is wrong.
            source.backup(copy)
        # Without locks, a service that started meanwhile could have written under the copy.
        if not is_immutable or path.stat().st_mtime_ns == before:
            return copy
        copy.close()


def _must_leave_no_trace(path: Path) -> bool:
    """Reading makes `-wal` and `-shm` files, and another account's would lock the owner out."""
    is_own = not hasattr(os, "geteuid") or path.stat().st_uid == os.geteuid()
    return not (os.path.exists(f"{path}-wal") or (is_own and os.access(path.parent, os.W_OK)))


def format_version(path: Path, connection: sqlite3.Connection) -> int:
    """Return the file's version, or 0 if it is empty. Refuse any file but an allocator's."""
    # In one statement, since another process may be making it just now.
    query = "SELECT * FROM pragma_application_id, pragma_schema_version, pragma_user_version"
    application, has_tables, version = connection.execute(query).fetchone()
    if application != APPLICATION_ID:
        if has_tables:
            raise InputError(f"{path} is another program's database. Choose another path")
        return 0
    check_format_version(path, version, FORMAT_VERSION, _RESTORE)
    return int(version)


def mark_version(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def write_snapshot(connection: sqlite3.Connection, snapshot: Snapshot) -> None:
    document = {"at": snapshot.at, "seconds": snapshot.seconds, "state": snapshot.state}
    write_document(connection, "snapshot", document | {"state_version": saved.FORMAT_VERSION})


def read_snapshot(path: Path, connection: sqlite3.Connection) -> Snapshot:
    document = read_document(path, connection, "snapshot")
    version = document.get("state_version", 2)
    check_format_version(path, version, saved.FORMAT_VERSION, _RESTORE)
    return Snapshot(document["at"], document["seconds"], upgraded(document["state"], version))


def create_tables(connection: sqlite3.Connection) -> None:
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    mark_version(connection)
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


def _pragma(connection: sqlite3.Connection, name: str) -> Any:
    return connection.execute(f"PRAGMA {name}").fetchone()[0]
