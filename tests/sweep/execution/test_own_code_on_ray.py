"""A user's code on real Ray: on nodes that lack it, and in workers that hang or freeze."""

import shutil
import signal
from pathlib import Path

import pytest

from tests.helpers import assert_same_tables, rounds_in, run_inline, started, sweep_file, wait_until
from tests.plugins.test_staleness import HANGS, write_policy
from tests.sweep.execution.test_cluster import cluster  # noqa: F401
from tests.sweep.execution.test_local_ray import QUIET, progress

MINE = """
import numpy as np
import bfray

def world(world):
    return np.loadtxt("data/means.txt") * world.rng.uniform(0.9, 1)

@bfray.compiled
@bfray.remembers(calls=1)
def policy(seen, calls, prior=1.0):
    calls[0] += 1
    return bfray.by_merit(seen, (seen.totals + prior) / (seen.counts + 2 * prior + 1 / calls[0]))

def first(run):
    return run.pulls[0] / run.t
"""
SWEEP = """
horizon = 300
seeds = 64
files = ["data"]
metrics = ["mine:first"]
[environments.own]
sizes = [2, 2]
means = "mine:world"
means_every = 100
[[grid]]
policy = "mine:policy"
policy_params = { prior = [1, 30, 900] }
[question]
minimize = "first"
"""


def add_bare_nodes(nodes, monkeypatch, count):
    """Each has an empty cache of its own, and runs in a folder without the user's files."""
    caches = [Path(f"node{number}/cache").absolute() for number in range(count)]
    for cache in caches:
        cache.mkdir(parents=True)
        with monkeypatch.context() as patch:
            patch.setenv("BFRAY_CACHE_DIR", str(cache))
            patch.chdir(cache.parent)
            nodes.add_node(num_cpus=1)
    return caches


def compiled_in(cache):
    """A program is compiled under a lock, whose file stays."""
    return {path.stem for path in cache.glob("kernel-*/compiled-*.lock")}


def test_nodes_without_the_users_files_or_a_cache_give_the_same_answer_and_compile_nothing(
    cluster,  # noqa: F811
    monkeypatch,
):
    Path("project/data").mkdir(parents=True)
    Path("project/data/means.txt").write_text("0.2 0.5 0.6 0.9")
    Path("project/mine.py").write_text(MINE)
    Path("project/own.toml").write_text(SWEEP)
    run_inline("project/own.toml", "inline")
    caches = add_bare_nodes(cluster, monkeypatch, 2)
    with started(
        "bfray", "run", "project/own.toml", *QUIET, "--address", cluster.address
    ) as driver:
        wait_until(lambda: "configurations" in driver.output)
        shutil.rmtree("project")
        assert driver.wait() == 0
    assert "Warning" not in driver.output
    assert_same_tables("out", "inline")
    assert Path("out/answers.csv").read_text() == Path("inline/answers.csv").read_text()
    assert any(list(cache.glob("kernel-*/compiled-batches")) for cache in caches)
    assert [compiled_in(cache) for cache in caches] == [set(), set()]


@pytest.mark.long
def test_a_cold_cluster_compiles_on_one_node_and_a_late_node_starts_warm(cluster, monkeypatch):  # noqa: F811
    file = sweep_file(horizon=rounds_in(5), seeds=8)
    caches = add_bare_nodes(cluster, monkeypatch, 2)
    monkeypatch.setenv("BFRAY_CACHE_DIR", str(Path("driver").absolute()))
    with started("bfray", "run", file, *QUIET, "--address", cluster.address) as driver:
        wait_until(progress)
        Path("late").mkdir()
        with monkeypatch.context() as patch:
            patch.chdir("late")
            caches += add_bare_nodes(cluster, monkeypatch, 1)
        wait_until(lambda: all(list(cache.glob("kernel-*/compiled-rounds")) for cache in caches))
    assert "on one node, for all with that kind of CPU" in driver.output
    assert sorted(map(len, map(compiled_in, caches))) == [0, 0, 1]


def test_a_run_that_hangs_fails_at_its_timeout_and_a_frozen_workers_runs_go_to_another():
    write_policy(HANGS, parameters=", stuck")
    grid = (
        '[[grid]]\npolicy = "mine:mine"\nhorizon = 100\npolicy_params = { stuck = [false, true] }'
    )
    file = sweep_file(f'policy = "gef"\nbeta = 0.3\n{grid}', rounds_in(2), seeds=2)
    with started("bfray", "run", file, *QUIET, "--set", "timeout=4") as driver:
        wait_until(progress)
        wait_until(lambda: driver.descendants("SimulationActor.work"))[0].send_signal(
            signal.SIGSTOP
        )
        assert driver.wait(120) == 1
    assert "A worker was lost, since it was frozen" in driver.output
    assert "stuck=true: 2 runs failed" in driver.output
    run_inline(file, "unbroken", overrides=["grid.2.policy_params.stuck=false"])
    assert Path("out/arms.parquet").read_bytes() == Path("unbroken/arms.parquet").read_bytes()
