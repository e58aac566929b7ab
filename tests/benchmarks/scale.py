"""Many short runs, and what a call costs the driver."""

import os
import time
from contextlib import suppress
from pathlib import Path

import polars as pl
import ray

from bfray.common.folder import open_folder
from bfray.execution.calls import call_seconds
from bfray.execution.cluster import ray_pool
from bfray.execution.driver import drive
from bfray.execution.schedule import Schedule
from bfray.results.store import Store
from bfray.sweep.read import read_sweep
from tests.benchmarks.common import measure, row, table
from tests.benchmarks.sweeps import BATCHED, PAPER, run_afresh
from tests.helpers import sweep, sweep_file

ACTORS = 24


class EnoughError(Exception):
    pass


class CountingSchedule(Schedule):
    def __init__(self, store):
        super().__init__(store)
        self.workers, self.cpu_at_calls = set(), []

    def settle(self, worker, outcome):
        super().settle(worker, outcome)
        self.workers.add(worker)
        if len(self.workers) == ACTORS:
            self.cpu_at_calls.append((time.process_time(), time.thread_time()))
        if len(self.cpu_at_calls) > 500:
            raise EnoughError


def seconds_a_call():
    """The driver's CPU time in all its threads, and in its loop. Each call stores a checkpoint."""
    environment = {"sizes": [10, 50], "uniform": [0.5, 1]}
    endless = read_sweep(sweep(10**12, ACTORS, environment))
    ray.init(address="local", num_cpus=ACTORS, include_dashboard=False, logging_level="error")
    try:
        with Store.driving(open_folder("calls"), endless) as store, suppress(EnoughError):
            schedule = CountingSchedule(store)
            with ray_pool(None, ACTORS, ACTORS) as pool:
                drive(store, schedule, pool, lambda _: None)
    finally:
        ray.shutdown()
    first, *_, last = schedule.cpu_at_calls
    return [(end - start) / 500 for start, end in zip(first, last, strict=True)]


def many_batched_runs():
    """Busy is the sum of `cpu_seconds`, which leaves out setting a run up."""
    run_afresh(PAPER, *BATCHED, "--set", "seeds=1")  # compiles
    seconds = run_afresh(PAPER, *BATCHED, "--set", "seeds=1667").seconds
    runs = pl.read_parquet("results/paper/runs.parquet")
    parts = sorted(Path("results/paper/store/runs").iterdir(), key=os.path.getmtime)
    stages = [("the whole command", runs, seconds)]
    later = runs.filter(~pl.col("run_id").is_in(pl.read_parquet(parts[0])["run_id"].to_list()))
    span = os.path.getmtime(parts[-1]) - os.path.getmtime(parts[0])
    stages += [("from the first stored runs to the last", later, span)]
    table(f"{runs.height:,} batched runs of 10^7 rounds", "seconds", "two cores busy simulating")
    for name, some, seconds in stages:
        row(name, f"{seconds:.0f}", f"{some['cpu_seconds'].sum() / 2 / seconds:.0%}")
    table(f"`bfray trace --rounds 1000` among {len(parts)} parts", "seconds")
    trace = "bfray", "trace", "results/paper", runs["run_id"][-1], "--rounds", 1000, "--out", "t.pq"
    row("with the index", f"{min(measure(*trace).seconds for _ in range(3)):.1f}")
    Path("results/paper/store/index.parquet").unlink()
    row("without it", f"{min(measure(*trace).seconds for _ in range(3)):.1f}")


def main():
    many_batched_runs()
    table("runs of 1,000 rounds", "seconds", "driver's peak, MB", "files")
    grid = f'policy = ["bf-ucb", "gef"]\nbeta = {[step / 20 for step in range(10)]}'
    for runs in (10_000, 100_000):
        usage = measure("bfray", "run", sweep_file(grid, 1000, runs // 20), "--out", runs)
        files = sum(path.is_file() for path in Path(str(runs)).rglob("*"))
        row(f"{runs:,}", f"{usage.seconds:.0f}", f"{usage.driver_megabytes:.0f}", files)
    table("the driver's CPU time a call", "ms", "cores that it can feed")
    for name, seconds in zip(("all threads", "its loop alone"), seconds_a_call(), strict=True):
        row(name, f"{seconds * 1e3:.2f}", f"{call_seconds(1000) / seconds:,.0f}")
