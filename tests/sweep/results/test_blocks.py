"""Blocks of seeds: what a worker reduces must not depend on how the seeds were shared out."""

import random
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bfray
from bfray.common.locations import open_folder
from bfray.sweep.execution import worker
from bfray.sweep.execution.calls import Lost
from bfray.sweep.execution.run_queue import RunQueue
from bfray.sweep.results.store import Store
from bfray.sweep.spec.read import read_sweep
from tests.helpers import DRAWN, assert_same_tables, run_inline, sweep, sweep_file
from tests.sweep.results.test_durability import starts  # noqa: F401
from tests.sweep.tracking.test_mlflow import client_of, history, runs_in

FINALS = {"keep": "finals"}
DRIFTING = DRAWN | {"drift": {"every": 100, "share": 0.5}}


def averages_in(out):
    store = Store.open(out)
    return [
        {name: (m.count, m.mean.tobytes(), m.squares.tobytes()) for name, m in averages.items()}
        for averages in map(store.finished.averages, store.sweep.configs)
    ]


def drive_at_random(source, out, seed):
    """Calls of any length on three workers, which answer in any order or are lost."""
    rng, workers, calls = random.Random(seed), [worker.Worker() for _ in range(3)], {}
    with Store.driving(open_folder(out), read_sweep(source)) as store:
        queue = RunQueue(store)
        while queue.remaining:
            if (chosen := rng.choice(workers)) not in calls:
                if (call := queue.next_call(chosen, 3, rng.choice([0, 0.003, 0.02, 1])))[0]:
                    calls[chosen] = call
                continue
            tasks, environments = calls.pop(chosen)
            if rng.random() < 0.1:
                workers[workers.index(chosen)] = worker.Worker()
                queue.settle(chosen, Lost("gone", with_node=True))
            else:
                seconds = rng.choice([0, 0.004, 1])
                queue.settle(chosen, chosen.work(tasks, seconds, *environments))
        store.flush()
        return {
            tuple(piece.seeds for piece in store.finished.pieces(c)) for c in store.configs.values()
        }


@pytest.mark.parametrize("keep", ["all", "finals"])
@pytest.mark.parametrize("seeds", [45, [9, 8, 2**63 - 1, 2, 3, 4, 5, 6, 7, 100]])
def test_averages_have_the_same_bits_however_the_seeds_were_shared_out(seeds, keep):
    source = sweep(100_000, seeds, policy=["gef", "ucb1"]) | {"keep": keep}
    whole = run_inline(source, "whole")
    cuts = set()
    for seed in range(3):
        cuts |= drive_at_random(source, f"out{seed}", seed)
        assert averages_in(f"out{seed}") == averages_in("whole")
        again = bfray.load(f"out{seed}")
        assert_frame_equal(again.summary, whole.summary, check_exact=True)
        assert again.runs.drop("cpu_seconds").equals(whole.runs.drop("cpu_seconds"))
    assert len(cuts) > 1
    assert whole.runs.filter(policy="gef")["seed"].to_list() == list(read_sweep(source).seeds)


def test_averages_are_the_mean_and_variance_of_the_stored_curves():
    results = run_inline(sweep(300, 21))
    store = Store.open("out")
    regret = store.finished.averages(store.sweep.configs[0])["curves.regret"]
    plain = results.curves["regret"].to_numpy().reshape(21, -1)
    assert regret.count == 21
    np.testing.assert_allclose(regret.mean, plain.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(regret.squares / 20, plain.var(axis=0, ddof=1), atol=1e-12)


def test_finals_give_the_same_runs_summary_report_and_mlflow(cli):
    source, logged = sweep(1000, 13, DRIFTING, policy=["bf-mean", "ts"]), []
    for keep in "all", "finals":
        uri = f"sqlite:///{Path(f'{keep}.db').absolute()}"
        run_inline(source | {"keep": keep}, keep, report=True, tracking=True, tracking_uri=uri)
        runs = runs_in(uri)
        logged.append(
            [(r.data.params, [history(uri, r, k) for k in sorted(r.data.metrics)]) for r in runs]
        )
        assert "seeds.csv" in [f.path for f in client_of(uri).list_artifacts(runs[1].info.run_id)]
    assert logged[0] == logged[1]
    figures = [{f.name: f.read_bytes() for f in Path(k).rglob("*.csv")} for k in ("all", "finals")]
    assert figures[0] == figures[1]
    assert {"summary.csv", "relative_reward.csv", "share_by_stretch.csv"} <= figures[0].keys()
    full, finals = bfray.load("all"), bfray.load("finals")
    assert finals.runs.drop("cpu_seconds").equals(full.runs.drop("cpu_seconds"))
    assert [file.name for file in Path("finals").glob("*.parquet")] == ["runs.parquet"]
    for name in "curves", "groups", "arms":
        with pytest.raises(bfray.InputError, match='keep = "all"'):
            getattr(finals, name)
    run = finals.runs.row(3, named=True)
    assert cli("trace", "finals", run["run_id"], "--out", "trace.parquet")[0] == 0
    assert pl.read_parquet("trace.parquet")["reward"].sum() == run["reward"]


def test_a_sweep_of_finals_widens_and_gets_its_curves_when_they_are_asked_for(starts):  # noqa: F811
    run_inline(sweep(seeds=5) | FINALS)
    starts.clear()
    run_inline(sweep(seeds=11) | FINALS)
    assert [seed for _, seed in starts] == list(range(5, 11))
    run_inline(sweep(seeds=11), "unbroken")
    assert averages_in("out") == averages_in("unbroken")
    run_inline(sweep(seeds=11))
    assert_same_tables("out", "unbroken")
    starts.clear()
    assert run_inline(sweep(seeds=[6, 1, 2]) | FINALS).runs["seed"].to_list() == [6, 1, 2]
    assert starts == []
    run_inline(sweep(seeds=[6, 1, 2]) | FINALS, "few")
    assert averages_in("out") == averages_in("few")


def test_a_seed_that_fails_costs_its_block_nothing(monkeypatch):
    whole, start = run_inline(sweep(seeds=16), "whole"), worker.start_simulation
    with monkeypatch.context() as patch:
        patch.setattr(worker, "start_simulation", lambda *a: 1 / 0 if a[2] == 5 else start(*a))
        results = run_inline(sweep(seeds=16) | FINALS)
    assert list(results.failures) == [whole.runs["run_id"][5]]
    assert results.runs["regret"].equals(whole.runs.filter(pl.col("seed") != 5)["regret"])
    assert not run_inline(sweep(seeds=16) | FINALS).failures
    assert averages_in("out") == averages_in("whole")


def test_a_run_that_kills_its_worker_is_found_within_its_block():
    with Store.driving(open_folder("out"), read_sweep(sweep(10, 8))) as store:
        queue, deaths = RunQueue(store), 0
        while queue.remaining:
            tasks, environments = queue.next_call("any", 1, 1.0)
            is_fatal = any(5 in task.seeds for task in tasks)
            deaths += is_fatal
            outcome = Lost("killed") if is_fatal else worker.Worker().work(tasks, 9, *environments)
            queue.settle("any", outcome)
        store.flush()
    assert ([run_id[-2:] for run_id in store.failures], deaths) == (["-5"], 5)
    assert bfray.load("out").runs["seed"].to_list() == [0, 1, 2, 3, 4, 6, 7]


def test_plan_estimates_the_disk_and_suggests_finals_where_that_saves_much(cli):
    def sizes(*overrides):
        run_inline("test.toml", out := "-".join(overrides), overrides=overrides)
        stored = sum(f.stat().st_size for f in Path(out).rglob("*") if f.is_file())
        output = cli("plan", "test.toml", *(f"--set={each}" for each in overrides))[1]
        assert "--set keep=finals" not in output
        return stored / 1e6, float(output.partition("disk: about ")[2].partition(" MB")[0])

    sweep_file(horizon=1000, seeds=2000)
    (full, estimate), (finals, _) = sizes("keep=all"), sizes("keep=finals")
    assert 0.5 < estimate / full < 2
    assert finals < full / 20
    assert "--set keep=finals" in cli("plan", "test.toml", "--set", "seeds=1e6")[1]
