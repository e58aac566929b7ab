"""What a question costs, beside giving every configuration the same seeds until it is as sure."""

import heapq
import itertools
import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np

import bfray
from bfray.common.locations import open_folder
from bfray.sweep.execution import run_queue
from bfray.sweep.execution.calls import call_seconds
from bfray.sweep.execution.driver import drive
from bfray.sweep.execution.run_queue import RunQueue
from bfray.sweep.execution.worker import Worker
from bfray.sweep.results.race import Race, Standing
from bfray.sweep.results.store import Store
from bfray.sweep.spec.cost import run_seconds
from bfray.sweep.spec.question import Contest, Goal, Question
from bfray.sweep.spec.read import read_sweep
from tests.benchmarks.common import row, table

MOST_SEEDS = 8192
DESK = {
    "horizon": 2000,
    "keep": "finals",
    "environments": {
        "desk": {"groups": ["new", "senior"], "sizes": [4, 8], "uniform": [[0.3, 0.7], [0.5, 0.9]]}
    },
    "grid": {
        "policy": ["bf-eb", "bf-mean", "bf-ts", "bf-ucb"],
        "beta": "linspace(0.05, 0.4, 8)",
        "order": ["random", "turns"],
        "batch": "5%",
    },
}


class SimulatedPool:
    """It plays each call here, and keeps the clock that so many workers beside a driver would.

    The driver's own time is real, and a call takes `slowness` times the CPU time that it took.
    """

    def __init__(self, workers, slowness):
        self._slowness = slowness
        self._workers = [Worker() for _ in range(workers)]
        self._idle, self._answers, self._order = list(self._workers), [], itertools.count()
        self._offset = -time.monotonic()

    def clock(self):
        return time.monotonic() + self._offset

    def idle(self, demand):
        return list(self._idle)

    def size(self):
        return len(self._workers)

    def call_seconds(self):
        return call_seconds(self.size())

    def submit(self, worker, tasks, environments):
        self._idle.remove(worker)
        now, started = self.clock(), time.thread_time()
        outcome = worker.work(tasks, 60, *environments)
        outcome.seconds = (time.thread_time() - started) * self._slowness
        # A call through Ray costs the driver about a millisecond.
        self._offset = now + 0.001 - time.monotonic()
        heapq.heappush(self._answers, (now + outcome.seconds, next(self._order), worker, outcome))

    def release(self, worker):
        pass

    def collect(self, timeout):
        self._offset += max(self._answers[0][0] - self.clock(), 0)
        answered = []
        while self._answers and self._answers[0][0] <= self.clock():
            answered.append(heapq.heappop(self._answers)[2:])
        self._idle += [worker for worker, _ in answered]
        return answered


def simulated(source, slowness):
    """Give the seconds that 100 workers would take, if each run took `slowness` times as long."""
    estimate = mock.patch.object(
        run_queue, "run_seconds", lambda *run: run_seconds(*run) * slowness
    )
    with (
        tempfile.TemporaryDirectory() as out,
        Store.driving(open_folder(out), read_sweep(source)) as store,
        estimate,
    ):
        pool = SimulatedPool(100, slowness)
        drive(store, RunQueue(store), pool, lambda _: None)
        return pool.clock()


def on_ray(source, out):
    started = time.monotonic()
    results = bfray.run(source, out, tracking=False, report=False)
    return results, time.monotonic() - started


def equal_seeds(question):
    """Give the first stage at which the same tests settle every rival, with equal seeds for all."""
    for seeds in (256 << step for step in itertools.count()):
        runs = bfray.run(DESK | {"seeds": seeds}, "equal", tracking=False, report=False).runs
        values = runs[question.objective].to_numpy().reshape(-1, seeds)
        by_id = dict(zip(question.contests[0].config_ids, values, strict=True))
        race = Race(question, question.contests[0], MOST_SEEDS)
        race.seeds[:] = seeds
        race.judge(lambda config_id, _, count, by_id=by_id: by_id[config_id][:count])
        if Standing.OPEN not in race.standings:
            return seeds
    return None


def cost():
    table("within", "", "the race", "equal seeds", "ratio")
    for within in "5%", "2%":
        source = DESK | {
            "seeds": MOST_SEEDS,
            "question": {"minimize": "share_error", "within": within},
        }
        results, seconds = on_ray(source, "race")
        equal = DESK | {"seeds": equal_seeds(read_sweep(source).question)}
        figures = {
            "runs": (results.runs.height, 64 * equal["seeds"]),
            "seconds on a local Ray": (seconds, on_ray(equal, "timed")[1]),
            "seconds with 100 simulated workers": (simulated(source, 1), simulated(equal, 1)),
            "the same, with runs 100 times as long": (
                simulated(source, 100),
                simulated(equal, 100),
            ),
        }
        for name, (own, other) in figures.items():
            row(within, name, f"{own:,.1f}", f"{other:,.1f}", f"{own / other:.2f}")
        for out in "race", "timed":
            shutil.rmtree(Path(out))


def judging(count=2000):
    values = np.random.default_rng(0).normal(1, 0.5, (count, 512))
    contest = Contest({}, tuple(map(str, range(count))))
    race, slowest = Race(Question(Goal.MINIMIZE, "loss", (contest,)), contest, 512), 0
    while not race.is_over:
        started = time.thread_time()
        race.judge(lambda config_id, _, seeds: values[int(config_id), :seeds])
        slowest = max(slowest, time.thread_time() - started)
    source = DESK | {"horizon": 20, "seeds": 16, "question": {"minimize": "share_error"}}
    source["grid"] = {"policy": "bf-ucb", "beta": f"linspace(0, 0.4, {count})"}
    bfray.run(source, "many", tracking=False, report=False)
    started = time.thread_time()
    store = Store.open("many")
    print(
        f"\nWith {len(store.configs):,} configurations, the slowest stage of a race to 512 seeds "
        f"is judged in {slowest:.2f} s. Opening a folder and judging its stage takes "
        f"{time.thread_time() - started:.2f} s."
    )


def main():
    judging()
    cost()
