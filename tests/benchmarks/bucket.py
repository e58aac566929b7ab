"""The real driver and store, with simulated workers and a bucket that takes 40 ms a request."""

import heapq
import itertools
import time
from collections import Counter, defaultdict
from contextlib import suppress

import fsspec
from fsspec.implementations.memory import MemoryFileSystem

from bfray.common.folder import open_folder
from bfray.engines.checkpoint import save_checkpoint
from bfray.execution.calls import Outcome, call_seconds
from bfray.execution.driver import drive
from bfray.execution.schedule import Schedule
from bfray.results.store import Store
from bfray.sweep.read import read_sweep
from tests.benchmarks.common import high, row, table
from tests.engines.helpers import finished, simulation
from tests.helpers import sweep

REQUEST_SECONDS = 0.04
MEASURED_SECONDS = 40
CALLS_A_RUN = 3


class SlowBucket(MemoryFileSystem):
    changes = defaultdict(list)  # noqa: RUF012

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("slow://"))

    def put_file(self, source, target, **options):
        self._change(target)
        super().put_file(source, target, **options)

    def rm_file(self, path):
        self._change(path)
        super().rm_file(path)

    def cat_file(self, path, *arguments, **options):
        time.sleep(REQUEST_SECONDS)
        return super().cat_file(path, *arguments, **options)

    def _change(self, path):
        self.changes[path].append(time.monotonic())
        time.sleep(REQUEST_SECONDS)


class EnoughError(Exception):
    pass


class SimulatedPool:
    """Each call ends on time with a real checkpoint, or at its run's end with a real record."""

    def __init__(self, workers):
        self._workers, self._idle, self._answers = workers, set(range(workers)), []
        self._calls = Counter()
        (run := simulation(high(), 0, horizon=10**7, beta=0.4)).advance(10**5)
        self._checkpoint = save_checkpoint(run, "any")
        self._record = finished(high(), horizon=10**5, beta=0.4).to_bytes()
        self.busy_seconds, self._end = 0.0, None

    def idle(self, demand):
        self._end = self._end or time.monotonic() + MEASURED_SECONDS
        if time.monotonic() >= self._end:
            raise EnoughError
        return list(self._idle)

    def size(self):
        return self._workers

    def submit(self, worker, tasks, environments):
        self._idle.remove(worker)
        now, seconds = time.monotonic(), call_seconds(self._workers)
        heapq.heappush(self._answers, (now + seconds, worker, tasks[0].run_id))
        self.busy_seconds += max(0, min(seconds, self._end - now))

    def collect(self, timeout):
        time.sleep(min(timeout, max(0, self._answers[0][0] - time.monotonic())))
        outcomes = []
        while self._answers and self._answers[0][0] <= time.monotonic():
            _, worker, run = heapq.heappop(self._answers)
            self._idle.add(worker)
            self._calls[run] += 1
            held = Outcome(held=run, held_round=self._calls[run], checkpoint=self._checkpoint)
            is_over = self._calls[run] == CALLS_A_RUN
            outcomes.append((worker, Outcome({run: self._record}) if is_over else held))
        return outcomes


def main():
    fsspec.register_implementation("slow", SlowBucket)
    table("simulated workers", "busy", "writes and removals", "least seconds between two of a file")
    for workers in (256, 1000):
        SlowBucket.changes.clear()
        pool, runs = SimulatedPool(workers), read_sweep(sweep(10**9, 20 * workers))
        with Store.driving(open_folder(f"slow://{workers}"), runs) as store, suppress(EnoughError):
            drive(store, Schedule(store), pool, lambda _: None)
        changes = SlowBucket.changes.values()
        gap = min(b - a for moments in changes for a, b in itertools.pairwise(moments))
        busy = pool.busy_seconds / workers / MEASURED_SECONDS
        row(f"{workers:,}", f"{busy:.1%}", f"{sum(map(len, changes)):,}", f"{gap:.2f}")
