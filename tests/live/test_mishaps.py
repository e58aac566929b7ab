"""Backups, damage and slips of the hand, on a file."""

import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest

from bfray import Allocator, InputError
from tests.live.helpers import GROUPS, serve


@pytest.mark.parametrize("place", ["shop.db", "elsewhere.db"])
def test_a_restored_backup_gives_no_id_again(place):
    with Allocator.open("shop.db", GROUPS) as allocator:
        serve(allocator, 3)
    shutil.copy("shop.db", "backup.db")
    with Allocator.open("shop.db") as allocator:
        lost = allocator.select()
    assert lost.id == 4
    shutil.copy("backup.db", place)
    with Allocator.open(place) as allocator:
        assert allocator.select().id > lost.id
        with pytest.raises(InputError):
            allocator.update(lost, 1)


def test_a_new_file_in_an_old_ones_place_counts_from_one():
    for _ in range(2):
        with Allocator.open("shop.db", GROUPS) as allocator:
            assert allocator.select().id == 1
        Path("shop.db").unlink()


@pytest.mark.parametrize(
    "statement",
    [
        None,
        "DELETE FROM events WHERE number = 9",
        "UPDATE events SET kind = 'selecu' WHERE number = 9",
        "UPDATE events SET value = 7 WHERE number = 10",
        "UPDATE events SET g = 9 WHERE number = 9",
    ],
)
def test_damage_behind_the_snapshot_is_found_when_the_log_is_read(statement):
    with Allocator.open("shop.db", GROUPS) as allocator:
        serve(allocator, 700)
    if statement:
        with closing(sqlite3.connect("shop.db")) as connection, connection:
            connection.execute(statement)
    else:
        data = Path("shop.db").read_bytes()
        start = data.index(b"update", data.index(b"select", 5 * 4096))
        Path("shop.db").write_bytes(data[:start] + bytes(200) + data[start + 200 :])
    with Allocator.open("shop.db") as allocator, pytest.raises(InputError, match="is damaged"):
        allocator.decisions()


def test_a_negative_age_prunes_nothing_and_a_wrong_clock_is_named():
    with Allocator.open("shop.db", GROUPS) as allocator:
        serve(allocator, 3)
        with pytest.raises(InputError, match="minus sign"):
            allocator.prune(timedelta(days=-90))
        assert allocator.decisions().height == 3
    with pytest.raises(InputError, match="clock: 5 is not a function"):
        Allocator.open("shop.db", clock=5)
