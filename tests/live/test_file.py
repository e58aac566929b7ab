import copy
import os
import pickle
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from polars.testing import assert_frame_equal

from bfray import Allocator, Decision, InputError
from bfray.live.storing import database, event_file, pruning
from bfray.live.storing.database import is_allocator_file
from bfray.live.storing.history import read_history
from tests.live.helpers import GROUPS, Clock, assert_floors, choices, make, serve

KINDS = [
    {"policy": "bf-ts"},
    {"policy": "gef"},
    {"policy": "bf-mean", "floors": "steady", "half_life": 300, "wait": 9},
    {"policy": "gef-ts", "batch": "10%"},
]


def opened(path="shop.db", **options):
    return Allocator.open(path, GROUPS, **({"beta": 0.3, "seed": 1} | options))


def sql(statement):
    with closing(sqlite3.connect("shop.db", isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def many_snapshots(monkeypatch):
    monkeypatch.setattr(event_file, "FEWEST_EVENTS", 50)
    monkeypatch.setattr(event_file, "WORK_PER_SNAPSHOT", 0)


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_handles_on_one_file_decide_as_one_allocator_in_memory(options, many_snapshots):
    memory, handles, waiting = make(**options), [opened(**options), opened()], ([], [])
    for turn, rounds in enumerate([3, 1, 20, 150, 7, 2, 90, 30, 40, 11]):
        if turn % 4 == 3:
            handles[turn % 2].close()
            handles[turn % 2] = Allocator.open("shop.db")
        pair = memory, handles[turn % 2]
        for allocator in pair:
            {
                2: lambda a: a.add_arm("new", "flo"),
                4: lambda a: a.retire_arm("senior", "di"),
                7: lambda a: a.pause("senior", "cy"),
                9: lambda a: a.resume("senior", "cy"),
            }.get(turn, id)(allocator)
        expected, made = (serve(a, rounds, turn, 5, w) for a, w in zip(pair, waiting, strict=True))
        assert made == expected
    assert_frame_equal(handles[0].arms, memory.arms)
    assert_frame_equal(handles[0].groups, memory.groups)


def test_the_log_has_every_decision_and_who_was_away():
    clock = Clock()
    first, second = opened(policy="bf-mean", clock=clock), opened(clock=clock)
    made = [first.select(), second.select({"new": ["bo"]}), first.select({"new": ["bo", "ana"]})]
    clock.now += 1.5
    made += [second.select(), first.select({"senior": GROUPS["senior"]})]
    second.update(made[0], 0.25)
    log = first.decisions()
    assert log.columns[:6] == ["id", "time", "group", "arm", "probability", "reward"]
    assert log.select(Decision._fields).rows() == made
    assert log["reward"].to_list() == [0.25, None, None, None, None]
    assert log["time"][3] == datetime.fromtimestamp(clock.now, UTC)
    history = read_history("shop.db")
    assert {g: rows.tolist() for g, rows in history.absences.items()} == {0: [[4, 5]], 1: [[1, 3]]}
    assert history.spells.filter(arm="ana").select("first", "end").rows() == [(0, 1), (2, 4)]
    assert_frame_equal(first.groups, second.groups)
    assert is_allocator_file("shop.db")
    log.write_csv("log.csv")
    assert not is_allocator_file("log.csv")


@pytest.mark.parametrize("wait", [3, timedelta(seconds=3)])
def test_the_log_has_the_rewards_that_were_taken_in(wait):
    clock = Clock()
    allocator = opened(wait=wait, clock=clock)
    for t in range(1, 11):
        clock.now += 1
        allocator.select()
        if t == 5:
            allocator.update(1, 1.0)  # too late
            allocator.update(2, 1.0)
    assert allocator.decisions()["reward"].to_list() == [0, 1, 0, 0, 0, 0, None, None, None, None]
    assert allocator.arms["rewards"].sum() == 6


def test_a_choice_that_replays_otherwise_stands_and_keeps_the_floors():
    with opened() as allocator:
        made = serve(allocator, 200)
    sql("UPDATE events SET arm = 'ana' WHERE arm = 'bo'")
    with Allocator.open("shop.db") as allocator:
        assert allocator.arms["selected"][:2].to_list() == [allocator.groups["selected"][0], 0]
        assert_floors(made + serve(allocator, 200), [0.3, 0.3])


def test_a_function_that_fails_in_one_process_does_not_block_the_file():
    answers = [([1] * 5, [1, 1])] * 2

    def policy(seen, parameter):
        return answers.pop()

    first = opened(policy=policy, policy_params={"parameter": 1}, batch=100)
    second = copy.copy(first)
    made = serve(first, 150)
    assert second.groups["selected"].sum() == 150
    answers.append(([1] * 5, [1, 1]))
    assert_floors(made + serve(second, 40), [0.3, 0.3])


def test_opening_replays_little_of_a_long_history(many_snapshots, monkeypatch):
    with opened() as allocator:
        serve(allocator, 1000)
    replayed, replay = [], event_file.replay
    monkeypatch.setattr(event_file, "replay", lambda *call: (replayed.append(1), replay(*call)))
    assert Allocator.open("shop.db").select().id == 1001
    assert 0 < len(replayed) <= 50


def test_pruning_changes_no_later_decision(monkeypatch):
    monkeypatch.setattr(pruning, "PRUNED_AT_ONCE", 7)
    clock, memory = Clock(), make()
    allocator, idle = opened(clock=clock), opened(clock=clock)
    for each in (allocator, memory):
        unanswered = each.select({"new": ["ana"]})
        serve(each, 99)
    before = allocator.groups["selected"].to_list()
    clock.now += 7200
    assert serve(allocator, 10) == serve(memory, 10)
    assert allocator.prune(timedelta(hours=1)) == 100
    assert allocator.decisions()["id"].to_list() == list(range(101, 111))
    history = read_history("shop.db")
    assert (list(history.earlier_selected), history.earlier_present) == (before, (100, 99))
    assert allocator.prune(datetime.fromtimestamp(clock.now + 1)) == 10
    assert allocator.decisions().is_empty()
    idle.update(unanswered, 1)
    memory.update(unanswered, 1)
    assert serve(idle, 50) == serve(memory, 50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 0.2}, r"beta = \[0.3, 0.3\], not \[0.2, 0.2\]"),
        ({"policy": "ts"}, "policy = bf-ucb, not ts"),
        ({"floors": "steady"}, "floors = total, not steady"),
        ({"batch": 100}, "batch = none, not 100"),
        ({"wait": timedelta(hours=1)}, "wait = none, not 1:00:00"),
        ({"delta": 0.1}, "delta = 0.01, not 0.1"),
        ({"seed": 2}, "seed = 1, not 2"),
        ({"flors": "steady"}, "Did you mean 'floors'"),
        ({"groups": {"new": ["ana"]}}, r"groups \['new', 'senior'\], not \['new'\]"),
        ({"groups": GROUPS | {"new": ["ana", "bo", "zed"]}}, "'new' lacks 'zed'"),
    ],
)
def test_other_settings_are_refused_by_name(options, message):
    with opened() as allocator:
        allocator.add_arm("new", "flo")
    with pytest.raises(InputError, match=message):
        Allocator.open("shop.db", **options)
    opened(beta="3/10", floors="total", seed=None).close()
    Allocator.open("shop.db", GROUPS | {"new": ["flo", "ana", "bo"]}).close()


def test_a_wrong_path_is_refused_and_left_as_it_is():
    sql("CREATE TABLE orders (n)")
    make().save("state.json")
    before = {name: Path(name).read_bytes() for name in os.listdir()}
    for call, message in [
        (lambda: Allocator.open("absent.db"), "pass its groups"),
        (lambda: opened("absent.db", beta=2), "beta"),
        (opened, "another program's"),
        (lambda: opened("state.json"), "Allocator.load"),
        (lambda: Allocator.load("shop.db"), "Allocator.open"),
        (lambda: make().decisions(), "Allocator.open"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert {name: Path(name).read_bytes() for name in os.listdir()} == before
    with pytest.raises(OSError, match="cannot use"):
        opened("state.json/shop.db")


def test_a_save_cannot_replace_a_file():
    with opened() as allocator:
        allocator.select()
        with pytest.raises(InputError, match="Save to another path"):
            allocator.save("shop.db")
    assert Allocator.open("shop.db").select().id == 2


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda: os.truncate("shop.db", 9000), "damaged"),
        (lambda: sql("DELETE FROM events WHERE number = 7"), "damaged"),
        (lambda: sql("UPDATE events SET arm = 'x' WHERE number = 7"), "damaged"),
        (lambda: sql("UPDATE events SET value = 9 WHERE number = 8"), "damaged"),
        (lambda: sql("UPDATE documents SET json = x'7b7d' WHERE name = 'snapshot'"), "damaged"),
        (lambda: sql("DROP TABLE events"), "damaged"),
        (lambda: sql("PRAGMA user_version = 4"), "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused_and_left_as_it_is(damage, message):
    with opened() as allocator:
        serve(allocator, 200)
    damage()
    before = Path("shop.db").read_bytes()
    with pytest.raises(InputError, match=message):
        opened()
    assert Path("shop.db").read_bytes() == before


def test_a_full_disk_fails_the_call_alone(monkeypatch):
    allocator, memory, made, connect = opened(), make(), [], database.connect
    connection = connect(Path("shop.db").absolute(), "rw")
    monkeypatch.setattr(
        database,
        "connect",
        lambda _, mode, *rest: connection if mode == "rw" else connect(_, mode, *rest),
    )
    assert allocator.groups.height == 2
    connection.execute("PRAGMA max_page_count = 1")  # no more than it has
    with pytest.raises(OSError, match=r"disk is full.*changed nothing"):
        made.extend(allocator.select() for _ in range(1000))
    connection.execute("PRAGMA max_page_count = 1000")
    made += [allocator.select() for _ in range(20)]
    assert made == [memory.select() for _ in made]
    assert allocator.decisions().select(Decision._fields).rows() == made


def test_a_file_runs_code_only_when_told_to():
    Path("mine.py").write_text(
        "import pathlib, bfray\npathlib.Path('ran').touch()\n"
        "def flat(seen):\n    return bfray.by_merit(seen, seen.counts * 0 + 1)\n"
    )
    opened(policy="mine:flat").select()
    Path("ran").unlink()
    script = (
        "import bfray, pytest; from bfray.live.storing.history import read_history\n"
        "assert read_history('shop.db').decisions.height == 1\n"
        "with pytest.raises(bfray.InputError, match='run_code=True'):\n"
        "    bfray.Allocator.open('shop.db')"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    assert not Path("ran").exists()
    assert opened(policy="mine:flat").select().id == 2
    Path("mine.py").write_text("def flat(seen): ...")
    with pytest.raises(InputError, match="other code for mine:flat"):
        opened(policy="mine:flat")
    assert Allocator.open("shop.db", run_code=True).select().id == 3


@pytest.mark.parametrize("options", KINDS, ids=str)
def test_a_saved_state_moves_into_a_file_and_back(options):
    memory, waiting = make(**options), []
    serve(memory, 300, delay=5, waiting=waiting)
    memory.save("state.json")
    with Allocator.open("shop.db", state="state.json") as allocator:
        made = serve(allocator, 100, 1, 5, waiting.copy())
        assert choices(made) == choices(serve(memory, 100, 1, 5, waiting))
        allocator.save("back.json")
    assert_frame_equal(Allocator.load("back.json").arms, memory.arms)
    again = Allocator.open("shop.db", state="state.json")  # as a worker would at every start
    assert again.select().id == made[-1].id + 1


def test_a_closed_allocator_says_so_and_a_pickled_one_is_the_same_file():
    with opened("~ a?#%.db") as allocator:
        assert pickle.loads(pickle.dumps(allocator)).select().id == 1
        assert allocator.select().id == 2
    with pytest.raises(InputError, match="closed"):
        allocator.select()


def test_ids_lost_to_a_power_cut_are_not_given_again(monkeypatch):
    allocator = opened()
    serve(allocator, 10)
    os.mkdir("disk")
    subprocess.run(["cp", "shop.db", "shop.db-wal", "disk"], check=True)
    lost = allocator.select()
    allocator.close()
    monkeypatch.setattr("psutil.boot_time", lambda: 1.0)
    after = Allocator.open("disk/shop.db")
    assert after.select().id > lost.id
    with pytest.raises(InputError):
        after.update(lost, 1)


def test_forked_processes_that_are_killed_lose_nothing_and_keep_the_floors():
    script = "from tests.live.crashes import kill_at_random; print(kill_at_random(6))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    log = Allocator.open("crash.db").decisions()
    assert log.height >= int(done.stdout) > 100
    assert_floors(list(log.to_pandas().itertuples()), [0.3, 0.45])
