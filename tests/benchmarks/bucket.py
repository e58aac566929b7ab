"""A bucket and an MLflow server that take 40 ms more for each request.

The bucket is fed by the real driver and store, with simulated workers.
"""

import heapq
import io
import itertools
import time
from collections import Counter, defaultdict
from contextlib import redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import fsspec
import psutil
from fsspec.implementations.memory import MemoryFileSystem

from bfray.common.locations import open_folder
from bfray.engines.checkpoint import save_checkpoint
from bfray.sweep.execution.calls import HeldRun, Outcome, call_seconds
from bfray.sweep.execution.driver import drive
from bfray.sweep.execution.run_queue import RunQueue
from bfray.sweep.results.blocks import blocks_of
from bfray.sweep.results.store import Store
from bfray.sweep.spec.model import Config
from bfray.sweep.spec.read import read_sweep
from bfray.sweep.tracking import client
from bfray.sweep.tracking.experiment import Experiment
from bfray.sweep.tracking.tracker import HELPER_DEFAULTS
from tests.benchmarks.common import high, row, table
from tests.engines.helpers import finished, simulation
from tests.helpers import run_inline, sweep
from tests.servers import Relay, mlflow_server, postgresql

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
    """Each call ends on time with a real checkpoint, or at its run's end with a real block."""

    def __init__(self, workers):
        self._workers, self._idle, self._answers = workers, set(range(workers)), []
        self._calls = Counter()
        (run := simulation(high(), 0, horizon=10**7, beta=0.4)).advance(10**5)
        self._checkpoint = save_checkpoint(run, "any")
        record = finished(high(), horizon=10**5, beta=0.4)
        (self._block,) = blocks_of(Config("any", high(), run.settings), 0, [record], True)
        self.busy_seconds, self._end = 0.0, None

    def idle(self, demand):
        self._end = self._end or time.monotonic() + MEASURED_SECONDS
        if time.monotonic() >= self._end:
            raise EnoughError
        return list(self._idle)

    def size(self):
        return self._workers

    def call_seconds(self):
        return call_seconds(self._workers)

    def submit(self, worker, tasks, environments):
        self._idle.remove(worker)
        now, seconds = time.monotonic(), self.call_seconds()
        heapq.heappush(
            self._answers, (now + seconds, worker, (tasks[0].config_id, tasks[0].seeds[0]))
        )
        self.busy_seconds += max(0, min(seconds, self._end - now))

    def collect(self, timeout):
        time.sleep(min(timeout, max(0, self._answers[0][0] - time.monotonic())))
        outcomes = []
        while self._answers and self._answers[0][0] <= time.monotonic():
            _, worker, run = heapq.heappop(self._answers)
            self._idle.add(worker)
            self._calls[run] += 1
            outcome = Outcome([0], held=HeldRun(self._calls[run], self._checkpoint))
            if self._calls[run] == CALLS_A_RUN:
                outcome = Outcome([1], [self._block._replace(config_id=run[0], first_seed=run[1])])
            outcome.seconds = self.call_seconds()
            outcomes.append((worker, outcome))
        return outcomes


def slow_server(configs=200):
    """A real server on PostgreSQL, with as many processes as this machine has cores."""
    run_inline(sweep(1000, 2, beta=[n / (2.5 * configs) for n in range(configs)]))
    with (
        redirect_stdout(io.StringIO()),  # The servers' logs have a line for each request.
        postgresql() as new_database,
        mlflow_server(new_database("team"), Path("artifacts").absolute(), workers=2) as port,
        Relay(port, lambda _: time.sleep(REQUEST_SECONDS)) as relay,
    ):
        seconds, busy = {}, {}
        for number, at_a_time in enumerate(
            [client.REQUESTS_AT_A_TIME, 1, client.REQUESTS_AT_A_TIME]
        ):
            with (
                mock.patch.object(client, "REQUESTS_AT_A_TIME", at_a_time),
                mock.patch.dict(
                    "os.environ", HELPER_DEFAULTS, MLFLOW_EXPERIMENT_NAME=f"sweep {number}"
                ),
            ):
                started, _ = time.monotonic(), psutil.cpu_percent()
                synced = Experiment("out", relay.url, Path.cwd(), lambda: None).sync(is_last=True)
            if (synced.logged, synced.error) != (configs, None):
                raise RuntimeError(synced)
            seconds[at_a_time] = time.monotonic() - started  # The first only warms the server.
            busy[at_a_time] = psutil.cpu_percent()
    first_column = f"requests at a time, for {configs} configurations"
    table(first_column, "seconds", "times as fast", "the machine's cores are busy")
    for at_a_time, taken in sorted(seconds.items()):
        row(at_a_time, f"{taken:.1f}", f"{seconds[1] / taken:.1f}", f"{busy[at_a_time]:.0f}%")


def main():
    slow_bucket()
    slow_server()


def slow_bucket():
    fsspec.register_implementation("slow", SlowBucket)
    table("simulated workers", "busy", "writes and removals", "least seconds between two of a file")
    for workers in (256, 1000):
        SlowBucket.changes.clear()
        pool, runs = SimulatedPool(workers), read_sweep(sweep(10**10, 20 * workers))
        with Store.driving(open_folder(f"slow://{workers}"), runs) as store, suppress(EnoughError):
            drive(store, RunQueue(store), pool, lambda _: None)
        changes = SlowBucket.changes.values()
        gap = min(b - a for moments in changes for a, b in itertools.pairwise(moments))
        busy = pool.busy_seconds / workers / MEASURED_SECONDS
        row(f"{workers:,}", f"{busy:.1%}", f"{sum(map(len, changes)):,}", f"{gap:.2f}")
