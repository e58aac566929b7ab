"""Copying an allocator's file while it is in use."""

import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import pytest

from bfray import Allocator, InputError
from bfray.live.storing import locks
from tests.live.helpers import GROUPS, make, serve

# Any other process that opens and closes the file tidies up if it takes itself for the last one.
VISITOR = """
import sqlite3
connection = sqlite3.connect("live/desk.db")
print(connection.execute("SELECT count(*) FROM events WHERE kind = 'select'").fetchone()[0])
connection.close()
"""
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the lock for this")


def stored_decisions():
    return int(subprocess.check_output([sys.executable, "-S", "-c", VISITOR]))


def is_locked_as_in_use(name, start):
    """Ask another process whether it could have this byte of a file to itself."""
    script = f"import fcntl; fcntl.lockf(open({name!r}, 'r+b'), 6, 1, {start})"  # LOCK_EX | LOCK_NB
    done = subprocess.run([sys.executable, "-S", "-c", script], capture_output=True, text=True)
    return "BlockingIOError" in done.stderr


@on_linux
@pytest.mark.parametrize(
    "read",
    [
        lambda: shutil.copy("live/desk.db", "desk.bak"),
        lambda: shutil.copytree("live", "backup"),
        lambda: Allocator.load("live/desk.db"),
        lambda: make(log="live/desk.db"),
        lambda: Allocator.open("other.db", state="live/desk.db"),
        lambda: Allocator.open("live/desk.db").close(),
    ],
)
def test_reading_the_open_file_loses_no_decision(read):
    with Allocator.open("live/desk.db", GROUPS) as allocator:
        allocator.select()
        with suppress(InputError):
            read()
        assert is_locked_as_in_use("live/desk.db-shm", 128)
        for count in (1, 2, 3):
            assert stored_decisions() == count
            allocator.select()
    assert not Path("live/desk.db-wal").exists()
    assert stored_decisions() == 4


@on_linux
def test_copying_in_a_thread_loses_nothing_while_processes_open_and_close_the_file():
    script = (
        "import bfray\n"
        "for _ in range(100):\n"
        "    with bfray.Allocator.open('live/desk.db') as other: print(other.select().id)"
    )
    Allocator.open("live/desk.db", GROUPS).close()
    with subprocess.Popen([sys.executable, "-uc", script], stdout=subprocess.PIPE) as other:

        def read_all_the_time():
            while other.poll() is None:
                for name in ("live/desk.db", "live/desk.db-shm"):
                    with suppress(FileNotFoundError):
                        open(name, "rb").close()
                time.sleep(0.0002)

        ids = [int(other.stdout.readline())]
        (reading := threading.Thread(target=read_all_the_time)).start()
        while other.poll() is None:
            with Allocator.open("live/desk.db") as allocator:
                ids.append(allocator.select().id)
        reading.join()
        ids += map(int, other.stdout.read().split())
    assert other.returncode == 0
    assert sorted(ids) == [*range(1, stored_decisions() + 1)]


@on_linux
def test_closing_keeps_the_locks_of_a_connection_of_your_own_and_leaks_nothing():
    Allocator.open("live/desk.db", GROUPS).close()
    descriptors = []
    with closing(sqlite3.connect("live/desk.db")) as own:
        own.execute("SELECT * FROM events").fetchall()
        for _ in range(4):
            with Allocator.open("live/desk.db") as allocator:
                allocator.select()
            descriptors.append(len(os.listdir("/proc/self/fd")))
        assert is_locked_as_in_use("live/desk.db", 0x40000002)
    assert descriptors[-1] <= descriptors[0]


def test_an_allocator_that_is_never_closed_leaves_one_whole_file():
    script = "import bfray; a = bfray.Allocator.open('live/desk.db', {'g': ['x']}); a.select()"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert not Path("live/desk.db-wal").exists()
    assert stored_decisions() == 1


def test_a_backup_is_of_one_moment_while_decisions_go_on():
    with Allocator.open("desk.db", GROUPS, beta=0.3, seed=0) as allocator:
        serve(allocator, 50)
        serving = threading.Thread(target=serve, args=(allocator, 1500))
        serving.start()
        for number in range(5):
            allocator.backup(f"backups/{number % 4}.db")
        serving.join()
        whole = allocator.decisions().select("id", "arm")
    assert sorted(os.listdir("backups")) == [f"{number}.db" for number in range(4)]
    for number in range(4):
        with Allocator.open(f"backups/{number}.db") as restored:
            log = restored.decisions().select("id", "arm")
            assert log.height == restored.groups["selected"].sum() >= 50
            assert log.equals(whole[: log.height])
            assert restored.select().id > whole["id"].max()


def test_a_backup_replaces_no_file_that_is_in_use():
    with Allocator.open("desk.db", GROUPS) as allocator, Allocator.open("b.db", GROUPS) as other:
        other.select()
        for path in ("desk.db", "b.db"):
            with pytest.raises(InputError, match="in use"):
                allocator.backup(path)
        with pytest.raises(OSError, match="cannot back up"):
            allocator.backup("b.db-lock/copy.db")
        assert other.select().id == 2
    with pytest.raises(InputError, match="needs a file"):
        make().backup("copy.db")


def test_a_copy_without_sqlites_log_can_be_used():
    with Allocator.open("desk.db", GROUPS) as allocator:
        serve(allocator, 5)
    with closing(sqlite3.connect("desk.db")) as connection:
        connection.execute("VACUUM INTO 'copy.db'")
    with Allocator.open("copy.db") as allocator:
        serve(allocator, 5)
        assert allocator.decisions().height == 10


def test_checkpoints_ask_macos_for_a_full_sync():
    with Allocator.open("desk.db", GROUPS) as allocator:
        allocator.select()
        connection = allocator._file._link.connection
        assert connection.execute("PRAGMA checkpoint_fullfsync").fetchone() == (1,)


def test_without_file_locks_a_file_is_refused_and_memory_works(monkeypatch):
    monkeypatch.setattr(locks, "HAS_FILE_LOCKS", False)
    with pytest.raises(InputError, match="On Windows, use WSL"):
        Allocator.open("desk.db", GROUPS)
    assert not os.listdir()
    script = (
        "import sys, subprocess, filelock, numba; sys.modules['fcntl'] = None\n"
        "import bfray; bfray.Allocator({'g': ['x']}).save('state.json')\n"
        "bfray.Allocator.open('desk.db', state='state.json')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "On Windows, use WSL" in done.stderr.splitlines()[-1]
