"""A dispatcher that lives in a file, which processes share.

Each call is an event in the file. A process takes the lock, replays the events that it has not
seen, makes its own call and writes it. Now and then it also writes a snapshot, from which a
process that opens the file, or has fallen far behind, starts.
"""

import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import psutil

from bfray.common.errors import InputError
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.events import Event
from bfray.live.deciding.replay import replay
from bfray.live.deciding.saved import SavedState
from bfray.live.deciding.saving import start_again, state_of
from bfray.live.storing import database, forks
from bfray.live.storing.database import (
    EarlierRounds,
    Setup,
    Snapshot,
    damaged,
    explained,
    read_document,
    read_snapshot,
    write_document,
    write_snapshot,
)
from bfray.live.storing.locks import (
    QueueLock,
    ReaderLocks,
    check_file_locks,
    close_idle_descriptors,
    has_queue_lock,
    posing_as_a_reader,
)
from bfray.live.storing.pruning import prune_some

_APPEND = "INSERT INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
_UNSEEN = "SELECT * FROM events WHERE number > ? ORDER BY number LIMIT ?"
# Python describes each column of each query, so the usual look is quicker with only one.
_ANY_UNSEEN = "SELECT 1 FROM events WHERE number > ? LIMIT 1"
FEWEST_EVENTS = 1000  # between snapshots
WORK_PER_SNAPSHOT = 10  # times its own cost, which bounds both its share and the time to open


class _Link:
    """This is one process's connection to the file, with its locks."""

    def __init__(self, path: Path, may_create: bool) -> None:
        self._path = path
        self._reader_locks: ReaderLocks | None = None
        self.connection = database.connect(path, "rwc" if may_create else "rw")
        self.cursor = self.connection.cursor()  # Each call uses this one, to save making two.
        with ExitStack() as on_failure:
            on_failure.callback(self._close_connection)
            self.lock = QueueLock(path)
            on_failure.callback(self.lock.close)
            # SQLite's own locks for starting could be dropped half way, by another thread's copy.
            self.lock.acquire()
            self._start_reading(may_create)
            self.lock.release()
            on_failure.pop_all()

    def close(self) -> None:
        self._close_connection()
        self.lock.close()

    def _start_reading(self, may_create: bool) -> None:
        if may_create:  # The file must be free to change to SQLite's write-ahead log.
            database.configure_for_writing(self.connection)
            return
        self._reader_locks = locks = ReaderLocks(self._path)
        # If the allocator is never closed, these locks must still go before the connection does.
        weakref.finalize(self, locks.release)
        if database.configure_for_writing(self.connection):
            locks.hold_log_index()
        else:  # Without that log, any reader's lock would stop every write.
            locks.release(restores_sqlites=False)

    def _close_connection(self) -> None:
        locks = self._reader_locks
        with locks.closing() if locks else posing_as_a_reader(self._path):
            self.connection.close()
        close_idle_descriptors()


class EventFile:
    """As a context it is the dispatcher's lock: up to date on entry, and stored on exit."""

    dispatcher: Dispatcher

    def __init__(self, path: Path) -> None:
        check_file_locks(path)
        self.path = path
        self.is_closed = False
        self.threads = threading.Lock()
        self._link: _Link | None = None
        self._seen: int | None = None  # the dispatcher's last event; None if it cannot be trusted
        self._snapshot_at = 0
        self._snapshot_seconds = 0.0
        self._noted_id = -1
        self._entered = 0.0
        self._work_seconds = 0.0  # that the calls since the last snapshot took
        forks.notice_fork()
        forks.handles.add(self)

    def open(
        self, create: Callable[[], Dispatcher], reopen: Callable[[Setup, SavedState], Dispatcher]
    ) -> None:
        """Make the file if need be, and start from it.

        `reopen` gets its setup and latest state. No lock is held during either slow callback.
        """
        try:
            if not self.path.exists() or not self._is_made():
                self._create(create())
                with self.threads:
                    self.disconnect()
            with self._locked() as connection:
                setup = read_document(self.path, connection, "setup")
                snapshot = read_snapshot(self.path, connection)
            self.dispatcher = reopen(setup, snapshot.state)
            self._start_from(snapshot)
            with self:
                self._upgrade()
                self._notice_lost_ids()
            with self.threads:  # A server may open it and then fork without telling Python.
                self.disconnect()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> None:
        forks.notice_fork()
        self.threads.acquire()
        try:
            link = self._link or self._connect()
            link.lock.acquire()
            self._entered = time.perf_counter()
            self._catch_up(link)
            self._options = self.dispatcher.options
        except BaseException as error:
            self.distrust()
            self._leave(error)
            raise

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        try:
            # A refused call leaves the dispatcher sound, and may have an event of its own.
            if error is None or isinstance(error, InputError):
                self._store()
                self._note_id()
                if self._recorder.has_unrecorded_change:
                    self.distrust()
            else:
                self.distrust()
        except BaseException as failure:
            self.distrust()
            error = failure
            raise
        finally:
            self._leave(error)

    def prune(self, before: float) -> int:
        """Delete the events older than this time; return how many decisions they held."""
        with self:
            self._write_snapshot()
            last = self._snapshot_at
            now = self.dispatcher.read_clock()
        pruned = 0
        while True:
            with self._locked() as connection, _transaction(connection):
                count = prune_some(
                    self.path, connection, before, now, last, self.dispatcher.has_pages
                )
            if count is None:
                return pruned
            pruned += count

    def close(self) -> None:
        forks.notice_fork()
        with self.threads:
            self.is_closed = True
            self.disconnect()

    def disconnect(self) -> None:
        link = self._link
        self._link = None
        if link:
            link.close()

    def distrust(self) -> None:
        """Make the next call start again from the file."""
        self._seen = None

    def _is_made(self) -> bool:
        if has_queue_lock(self.path):
            with self._locked() as connection:
                is_made = database.format_version(self.path, connection) > 0
            if not is_made:
                with self.threads:
                    self.disconnect()
            return is_made
        try:  # It may be another program's file, beside which nothing must be left.
            with closing(database.connect(self.path, "rw")) as connection:
                return database.format_version(self.path, connection) > 0
        except sqlite3.Error as error:
            raise explained(self.path, error) from None

    def _create(self, dispatcher: Dispatcher) -> None:
        state = state_of(dispatcher)
        weights = dispatcher.roster.weights()
        setup = Setup(**dispatcher.options.to_json(), groups=state["groups"], weights=weights)
        ledger = state["schedule"]["ledger"]
        counted = [0] * len(ledger["pulls"]) if dispatcher.has_pages else ledger["pulls"]
        with self._locked(may_create=True) as connection:
            if not database.format_version(self.path, connection):  # Another may have been first.
                self._connected().lock.note_id(dispatcher.decisions.last_id)
                connection.execute("PRAGMA journal_mode = WAL")
                with _transaction(connection):
                    database.create_tables(connection)
                    write_document(connection, "setup", setup)
                    write_document(
                        connection,
                        "earlier",
                        EarlierRounds(selected=counted, missed=ledger["missed"]),
                    )
                    write_document(connection, "boot", psutil.boot_time())
                    write_snapshot(connection, Snapshot(0, 0.0, state))
                connection.execute("PRAGMA wal_checkpoint")  # A power cut cannot undo it now.

    def _upgrade(self) -> None:
        """An earlier bfray refuses the file from here on, rather than misread its new events."""
        connection = self._connected().connection
        if database.format_version(self.path, connection) < database.FORMAT_VERSION:
            database.mark_version(connection)

    def _notice_lost_ids(self) -> None:
        """A restart may have been a power cut, and the file may be a backup of a longer one."""
        connection = self._connected().connection
        boot = psutil.boot_time()
        given = self._connected().lock.last_id()
        decisions = self.dispatcher.decisions
        is_a_copy = given is None or given > decisions.last_id
        if is_a_copy or abs(read_document(self.path, connection, "boot") - boot) > 5:
            decisions.skip_ids()
            self._recorder.record("leap", decisions.last_id)
            self._store()
            write_document(connection, "boot", boot)

    def _note_id(self) -> None:
        last_id = self.dispatcher.decisions.last_id
        if self._noted_id != last_id:
            self._noted_id = last_id
            self._connected().lock.note_id(last_id)

    def _connect(self, may_create: bool = False) -> _Link:
        if self.is_closed:
            raise InputError(f"{self.path} was closed. Open it again with Allocator.open")
        if may_create:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        self._link = _Link(self.path, may_create)
        return self._link

    def _connected(self) -> _Link:
        return self._link or self._connect()

    @contextmanager
    def _locked(self, may_create: bool = False) -> Iterator[sqlite3.Connection]:
        """Hold the lock without catching up, for what needs no dispatcher."""
        self.threads.acquire()
        failure = None
        try:
            link = self._link or self._connect(may_create)
            link.lock.acquire()
            yield link.connection
        except BaseException as error:
            failure = error
            raise
        finally:
            self._leave(failure)

    def _leave(self, error: BaseException | None) -> None:
        try:
            if self._link:
                self._link.lock.release()
        finally:
            self.threads.release()
        if error is None:
            return
        if isinstance(error, sqlite3.Error) or (isinstance(error, OSError) and not self._link):
            raise explained(self.path, error) from None

    def _catch_up(self, link: _Link) -> None:
        """Replay the events that other processes have added, or start again from a snapshot."""
        dispatcher = self.dispatcher
        connection = link.connection
        if self._seen is not None:
            if not link.cursor.execute(_ANY_UNSEEN, (self._seen,)).fetchall():
                return
            most = FEWEST_EVENTS + dispatcher.roster.size + len(dispatcher.decisions.pending)
            rows = connection.execute(_UNSEEN, (self._seen, most)).fetchall()
            if rows[0][0] == self._seen + 1 and len(rows) < most:
                self._replay(rows)
                return
        snapshot = read_snapshot(self.path, connection)
        if self._seen is None or snapshot.at > self._seen:
            start_again(dispatcher, snapshot.state)
            self._start_from(snapshot)
        self._replay(connection.execute(_UNSEEN, (self._seen, -1)).fetchall())

    def _replay(self, rows: list[Any]) -> None:
        for number, *fields in rows:
            if number - 1 != self._seen:
                raise damaged(self.path, f"the event before number {number} is missing")
            try:
                replay(self.dispatcher, event := Event._make(fields))
            except (LookupError, TypeError, ValueError) as error:
                raise damaged(self.path, f"event {number} cannot be replayed") from error
            self._seen = number
            if event.kind == "snapshot":
                self._snapshot_at = number
                self._work_seconds = 0.0

    def _store(self) -> None:
        """Write the call's event, if it has one. A snapshot always has the latest rules."""
        event = self._recorder.event
        if not event or self._seen is None:
            return
        self._work_seconds += time.perf_counter() - self._entered
        has_new_rules = self.dispatcher.options is not self._options
        is_snapshot_due = (
            self._work_seconds > WORK_PER_SNAPSHOT * self._snapshot_seconds
            and self._seen - self._snapshot_at >= FEWEST_EVENTS
        )
        # A snapshot must hold only what a replay of the events would reach.
        if has_new_rules or (is_snapshot_due and not self._recorder.has_unrecorded_change):
            self._write_snapshot()
        else:
            self._connected().cursor.execute(_APPEND, (self._seen + 1, *event))
            self._seen += 1
            self._recorder.event = None

    def _write_snapshot(self) -> None:
        dispatcher = self.dispatcher
        started = time.perf_counter()
        events = filter(
            None, [self._recorder.event, Event("snapshot", dispatcher.monotonic.reading)]
        )
        rows = [(number, *event) for number, event in enumerate(events, (self._seen or 0) + 1)]
        snapshot = Snapshot(rows[-1][0], self._snapshot_seconds, state_of(dispatcher))
        with _transaction(self._connected().connection) as connection:
            connection.executemany(_APPEND, rows)
            write_snapshot(connection, snapshot)
        self._start_from(snapshot._replace(seconds=time.perf_counter() - started))

    def _start_from(self, snapshot: Snapshot) -> None:
        self._recorder = self.dispatcher.start_recording()
        self._seen = self._snapshot_at = snapshot.at
        self._snapshot_seconds = snapshot.seconds
        self._work_seconds = 0.0


@contextmanager
def _transaction(connection: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        yield connection
