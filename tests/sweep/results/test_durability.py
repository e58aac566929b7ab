import errno
import json
import os
from pathlib import Path

import pytest

import bfray
from bfray.common.locations import open_folder
from bfray.common.lock import driver_lock
from bfray.sweep import pipeline
from bfray.sweep.execution import worker
from tests.helpers import assert_same_tables, run_inline, sweep, sweep_file

INLINE = ("--executor", "inline", "--no-tracking", "--no-report", "--out", "out")
LONG = sweep(horizon=400_000, seeds=2, policy=["bf-ts", "gef"])


@pytest.fixture
def starts(monkeypatch):
    """The policy and seed of each simulation that is started."""
    seen, start = [], worker.start_simulation

    def noting(environment, settings, seed, metrics):
        seen.append((settings.policy, seed))
        return start(environment, settings, seed, metrics)

    monkeypatch.setattr(worker, "start_simulation", noting)
    return seen


def interrupt(source, after_calls, out="out"):
    """Run with one short step a call, and stop as Ctrl-C does."""
    calls, work = iter(range(after_calls)), worker.Worker.work

    def counted(*arguments):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return work(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bfray.sweep.execution.inline.call_seconds", lambda _: 0)
        patch.setattr(worker.Worker, "work", counted)
        with pytest.raises(KeyboardInterrupt):
            run_inline(source, out)


def test_more_seeds_and_values_run_only_what_is_new(starts):
    run_inline(sweep(seeds=2, policy="gef"))
    starts.clear()
    run_inline(wider := sweep(seeds=3, policy=["mf", "gef"]))
    assert sorted(starts) == [("gef", 2), ("mf", 0), ("mf", 1), ("mf", 2)]
    run_inline(wider, "unbroken")
    assert_same_tables("out", "unbroken")


def test_the_tables_hold_the_last_sweep_and_the_rest_stays_stored(starts):
    first = run_inline(sweep(policy=["gef", "mf"]))
    assert run_inline(sweep(seeds=[1], policy="mf")).runs["seed"].to_list() == [1]
    starts.clear()
    assert run_inline(sweep(policy=["gef", "mf"])).runs.equals(first.runs)
    assert starts == []


def test_an_interrupted_sweep_goes_on_from_its_checkpoint(cli, monkeypatch):
    interrupt(LONG, after_calls=10)
    assert "1 done, 0 failed, 3 waiting (1 with a checkpoint)" in cli("status", "out")[1]
    assert bfray.load("out").runs.height == 1
    first_rounds, play = [], worker._play
    monkeypatch.setattr(
        worker, "_play", lambda s, *rest: (first_rounds.append(s.round), play(s, *rest))
    )
    run_inline(LONG)
    assert first_rounds[0] == 3 * 2**16
    run_inline(LONG, "unbroken")
    assert_same_tables("out", "unbroken")
    assert list(Path("out/store/checkpoints").iterdir()) == []


def flip_a_byte(data):
    middle = len(data) // 2
    return data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]


@pytest.mark.parametrize("place", ["checkpoints", "runs"])
@pytest.mark.parametrize("damage", [flip_a_byte, lambda data: data[:-100], lambda data: b""])
def test_damage_is_reported_and_recomputed(place, damage, caplog):
    interrupt(LONG, after_calls=10)
    (file,) = Path("out/store", place).iterdir()
    file.write_bytes(damage(file.read_bytes()))
    run_inline(LONG)
    assert "damaged" in caplog.text
    run_inline(LONG, "unbroken")
    assert_same_tables("out", "unbroken")


def test_a_full_disk_is_a_clear_error_and_loses_nothing(cli, monkeypatch, starts):
    assert cli("run", sweep_file(seeds=2), *INLINE)[0] == 0
    sync = os.fsync

    def full_once_running(descriptor):
        if len(starts) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full_once_running)
        status, output = cli("run", sweep_file(seeds=3), *INLINE)
    assert (status, "the disk is full. Free some space" in output) == (1, True)
    assert list(Path("out").rglob("*.unfinished")) == []
    starts.clear()
    assert cli("run", sweep_file(seeds=3), *INLINE)[0] == 0
    assert starts == [("bf-ucb", 2)]


@pytest.mark.parametrize("name", ["thesis.txt", "manifest.json", "runs.parquet"])
def test_a_folder_that_is_not_ours_is_left_alone(cli, name):
    Path("out").mkdir()
    Path("out", name).write_text("{}")
    status, output = cli("run", sweep_file(), *INLINE)
    assert (status, "not bfray's" in output) == (2, True)
    assert [(file.name, file.read_text()) for file in Path("out").iterdir()] == [(name, "{}")]
    for command in ("status", "report", "sync"):
        assert cli(command, "out")[0] == 2


def test_a_fault_in_the_report_leaves_the_tables_whole(monkeypatch):
    monkeypatch.setattr("bfray.sweep.pipeline._write_report", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run_inline(sweep(), report=True)
    run_inline(sweep(), "unbroken")
    assert_same_tables("out", "unbroken")


def test_ctrl_c_during_the_report_leaves_no_half_table(monkeypatch):
    def interrupted(_):
        raise KeyboardInterrupt

    write = pipeline.write_tables
    monkeypatch.setattr(pipeline, "_write_report", interrupted)
    monkeypatch.setattr(
        pipeline, "write_tables", lambda store, stop: write(store, stop.wait() and stop)
    )
    with pytest.raises(KeyboardInterrupt):
        run_inline(sweep(), report=True)
    assert list(Path("out").glob("*parquet*")) == []


def test_a_second_driver_is_refused(cli):
    run_inline(sweep())
    with driver_lock(open_folder("out")):
        status, output = cli("run", sweep_file(), *INLINE)
        assert "A driver is running" in cli("status", "out")[1]
    assert (status, "another bfray driver" in output) == (2, True)
    assert Path("out/runs.parquet").exists()


def test_a_damaged_manifest_costs_no_run(cli, starts):
    run_inline(sweep())
    Path("out/manifest.json").write_text('{"format": "bfr')
    assert "damaged" in cli("status", "out")[1]
    assert run_inline(sweep()).runs.height == len(starts) == 3


def test_a_newer_format_is_refused(cli):
    run_inline(sweep())
    manifest = Path("out/manifest.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    status, output = cli("run", sweep_file(), *INLINE)
    assert (status, "Upgrade bfray" in output) == (2, True)


def test_report_also_writes_the_tables_of_an_interrupted_sweep(cli):
    interrupt(LONG, after_calls=10)
    assert not Path("out/runs.parquet").exists()
    assert cli("report", "out")[0] == 0
    assert "unfinished: 1 of 4 runs" in Path("out/report.html").read_text()
    assert Path("out/runs.parquet").exists()
