"""A book that lives in a file, which processes share.

Each call is an event in the file. A process takes the lock, replays the events that it has not
seen, makes its own call and writes it. Now and then it also writes a snapshot, from which a
process that opens the file, or has fallen far behind, starts.
"""

import json
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import psutil

from bfray.common.errors import InputError
from bfray.live import database
from bfray.live.book import Book
from bfray.live.database import Turnstile, damaged, explained, read_document, write_document

_APPEND = "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
_UNSEEN = "SELECT * FROM events WHERE number > ? ORDER BY number LIMIT ?"
_FEWEST_EVENTS = 1000  # between snapshots
_WORK_PER_SNAPSHOT = 10  # times its own cost, which bounds both its share and the time to open
_PRUNED_AT_ONCE = 10_000  # events; other calls go on in between

_journals: "weakref.WeakSet[Journal]" = weakref.WeakSet()


class Journal:
    """As a context it is the book's lock: up to date on entry, and stored on exit."""

    book: Book

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_closed = False
        self._threads = threading.Lock()
        self._link: tuple[sqlite3.Connection, Turnstile] | None = None
        self._seen: int | None = None  # the book's last event; None if the book cannot be trusted
        self._snapshot_at, self._snapshot_seconds = 0, 0.0
        self._noted_id = -1
        self._entered = self._work_seconds = 0.0
        _journals.add(self)

    def open(
        self,
        create: Callable[[], Book],
        reopen: Callable[[Mapping[str, Any], Mapping[str, Any]], Book],
    ) -> None:
        """`reopen` gets the file's setup and latest state. Each may take long, so holds no lock."""
        try:
            if not self.path.exists() or not self._is_made():
                self._create(create())
            with self._locked() as connection:
                setup = read_document(self.path, connection, "setup")
                snapshot = read_document(self.path, connection, "snapshot")
            self.book = reopen(setup, snapshot["state"])
            self.book.record_events()
            self._note_snapshot(snapshot)
            with self:
                self._notice_lost_ids()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> None:
        self._threads.acquire()
        try:
            connection, turnstile = self._link or self._connect()
            turnstile.acquire()
            self._entered = time.perf_counter()
            self._catch_up(connection)
        except BaseException as error:
            self._seen = None
            self._leave(error)
            raise

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            if error is None:
                self._store()
                self._note_id()
            elif not isinstance(error, InputError) or self.book.events:
                self._seen = None
        except BaseException as failure:
            self._seen, error = None, failure
            raise
        finally:
            self._leave(error)

    def prune(self, before: float) -> int:
        """Delete the events older than this time; return how many were decisions."""
        with self:
            self._write_snapshot()
            last, pruned = self._snapshot_at, 0
        while True:
            with self._locked() as connection, _transaction(connection):
                first = connection.execute("SELECT min(number) FROM events").fetchone()[0]
                (end,) = connection.execute(
                    "SELECT max(number) FROM events WHERE number < ? AND time < ?",
                    (min(first + _PRUNED_AT_ONCE, last), before),
                ).fetchone()
                if end is None:
                    return pruned
                earlier = read_document(self.path, connection, "earlier")
                for g, detail, count in connection.execute(
                    "SELECT g, detail, count(*) FROM events WHERE number <= ? AND kind = 'select' "
                    "GROUP BY g, detail",
                    [end],
                ).fetchall():
                    pruned += count
                    earlier["selected"][g] += count
                    for away in json.loads(detail or "{}").get("away", ()):
                        earlier["missed"][away] += count
                write_document(connection, "earlier", earlier)
                connection.execute("DELETE FROM events WHERE number <= ?", [end])

    def close(self) -> None:
        with self._threads:
            self.is_closed = True
            self._disconnect()

    def _is_made(self) -> bool:
        try:
            connection = database.connect(self.path, "rw")
            try:
                return database.is_made(self.path, connection)
            finally:
                connection.close()
        except sqlite3.Error as error:
            raise explained(self.path, error) from None

    def _create(self, book: Book) -> None:
        state = book.state()
        with self._locked(may_create=True) as connection:
            if not database.is_made(self.path, connection):  # another process may have been first
                self._turnstile().note_id(book.last_id)
                connection.execute("PRAGMA journal_mode = WAL")
                with _transaction(connection):
                    database.create_tables(connection)
                    setup = book.options.to_json() | {"groups": state["groups"]}
                    earlier = {"selected": book.selected, "missed": book.missed}
                    write_document(connection, "setup", setup)
                    write_document(connection, "earlier", earlier)
                    write_document(connection, "boot", psutil.boot_time())
                    write_document(connection, "snapshot", {"at": 0, "seconds": 0, "state": state})
                connection.execute("PRAGMA wal_checkpoint")  # a power cut cannot undo it now

    def _notice_lost_ids(self) -> None:
        """A restart may have been a power cut, and the file may be a backup of a longer one."""
        connection, boot = self._connection(), psutil.boot_time()
        given = self._turnstile().last_id()
        is_a_copy = given is None or given > self.book.last_id
        if is_a_copy or abs(read_document(self.path, connection, "boot") - boot) > 5:
            self.book.leap()
            self._store()
            write_document(connection, "boot", boot)

    def _note_id(self) -> None:
        if self._noted_id != self.book.last_id:
            self._noted_id = self.book.last_id
            self._turnstile().note_id(self._noted_id)

    def _connect(self, may_create: bool = False) -> tuple[sqlite3.Connection, Turnstile]:
        if self.is_closed:
            raise InputError(f"{self.path} was closed. Open it again with Allocator.open")
        if may_create:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        connection = database.connect(self.path, "rwc" if may_create else "rw")
        # A commit reaches the system, which outlives any process, and not the disk itself.
        connection.execute("PRAGMA synchronous = NORMAL")
        self._link = connection, Turnstile(self.path)
        return self._link

    def _connection(self) -> sqlite3.Connection:
        return (self._link or self._connect())[0]

    def _turnstile(self) -> Turnstile:
        return (self._link or self._connect())[1]

    def _disconnect(self) -> None:
        link, self._link = self._link, None
        for end in link or ():
            end.close()

    @contextmanager
    def _locked(self, may_create: bool = False) -> Iterator[sqlite3.Connection]:
        """The lock alone, for what needs no book."""
        self._threads.acquire()
        failure = None
        try:
            connection, turnstile = self._link or self._connect(may_create)
            turnstile.acquire()
            yield connection
        except BaseException as error:
            failure = error
            raise
        finally:
            self._leave(failure)

    def _leave(self, error: BaseException | None) -> None:
        try:
            if self._link:
                self._link[1].release()
        finally:
            self._threads.release()
        is_ours = isinstance(error, OSError) and not self._link
        if error and (is_ours or isinstance(error, sqlite3.Error)):
            raise explained(self.path, error) from None  # type: ignore[arg-type]

    def _catch_up(self, connection: sqlite3.Connection) -> None:
        if self._seen is not None:
            most = _FEWEST_EVENTS + self.book.roster.size + len(self.book.pending)
            events = connection.execute(_UNSEEN, (self._seen, most)).fetchall()
            if not events:
                return
            if events[0][0] == self._seen + 1 and len(events) < most:
                self._replay(events)
                return
        snapshot = read_document(self.path, connection, "snapshot")
        if self._seen is None or snapshot["at"] > self._seen:
            self.book.restore(snapshot["state"])
            self.book.record_events()
            self._note_snapshot(snapshot)
        self._replay(connection.execute(_UNSEEN, (self._seen, -1)).fetchall())

    def _replay(self, events: list[Any]) -> None:
        for number, *event in events:
            if number - 1 != self._seen:
                raise damaged(self.path, f"the event before number {number} is missing")
            try:
                self.book.replay(tuple(event))
            except (LookupError, TypeError, ValueError) as error:
                raise damaged(self.path, f"event {number} cannot be replayed") from error
            self._seen = number
            if event[0] == "snapshot":
                self._snapshot_at, self._work_seconds = number, 0.0

    def _store(self) -> None:
        """A call leaves one event at most."""
        events = self.book.events
        if events and self._seen is not None:
            self._work_seconds += time.perf_counter() - self._entered
            if (
                self._work_seconds > _WORK_PER_SNAPSHOT * self._snapshot_seconds
                and self._seen - self._snapshot_at >= _FEWEST_EVENTS
            ):
                self._write_snapshot()
            else:
                self._connection().execute(_APPEND, (self._seen + 1, *events.pop()))
                self._seen += 1

    def _write_snapshot(self) -> None:
        book, started = self.book, time.perf_counter()
        events = [*(book.events or ()), ("snapshot", book.time, *[None] * 5)]
        rows = [(n, *event) for n, event in enumerate(events, (self._seen or 0) + 1)]
        snapshot = {"at": rows[-1][0], "seconds": self._snapshot_seconds, "state": book.state()}
        with _transaction(self._connection()) as connection:
            connection.executemany(_APPEND, rows)
            write_document(connection, "snapshot", snapshot)
        book.record_events()
        self._note_snapshot(snapshot | {"seconds": time.perf_counter() - started})

    def _note_snapshot(self, snapshot: Mapping[str, Any]) -> None:
        self._seen = self._snapshot_at = snapshot["at"]
        self._snapshot_seconds, self._work_seconds = snapshot["seconds"], 0.0


@contextmanager
def _transaction(connection: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        yield connection


_forking: list[Journal] = []
_fork_lock = threading.Lock()


def _before_fork() -> None:
    """An SQLite connection must not cross a fork. Both sides connect again when they need to."""
    _fork_lock.acquire()
    for journal in list(_journals):
        journal._threads.acquire()
        _forking.append(journal)
        journal._disconnect()


def _after_fork() -> None:
    while _forking:
        _forking.pop()._threads.release()
    _fork_lock.release()


os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork)
