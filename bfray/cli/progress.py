"""A progress bar on a terminal, and plain lines elsewhere."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from bfray.cli.console import duration, err
from bfray.common.text import counted
from bfray.sweep.execution.run_queue import RunQueue
from bfray.sweep.results.store import Store
from bfray.sweep.spec.cost import run_seconds

_LINE_SECONDS = 5.0
_SAMPLES = 60  # the rate is taken over these, about half a minute
_SETTLING_SECONDS = 4.0


class _Sample(NamedTuple):
    time: float
    rounds_played: int
    seconds_left: float


class _Meter:
    """Goes by estimated CPU time, since rounds differ in cost by many powers of ten."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._stage = 0
        self._begin_stage()
        self._samples: deque[_Sample] = deque(maxlen=_SAMPLES)

    def _begin_stage(self) -> None:
        """A sweep without a question is one stage."""
        store = self._store
        self._runs = store.run_count
        self._seconds = sum(run_seconds(c) * store.finished.wanted(c) for c in store.sweep.configs)

    def read(self, queue: RunQueue) -> tuple[float, str]:
        """Give the fraction that is done, and the rest in words."""
        inquiry = self._store.inquiry
        failed = len(self._store.failures)
        if inquiry and inquiry.stage != self._stage:
            self._stage = inquiry.stage
            self._begin_stage()
        if not self._samples and (stored := self._runs - queue.remaining):
            err.print(f"{counted(stored, 'run')} already stored, {queue.remaining:,} to go.")
        now = _Sample(time.monotonic(), queue.rounds_played, queue.seconds_left)
        first = self._samples[0] if self._samples else now
        # The first answers include starting Ray, compiling and resuming, so they set no rate.
        if not first.rounds_played and queue.remaining:
            self._samples.clear()
            first = now
        self._samples.append(now)
        words = f"{max(self._runs - queue.remaining - failed, 0):,}/{self._runs:,} runs"
        if inquiry:
            words = (
                f"stage {self._stage}, {counted(inquiry.open_count, 'configuration')} open, {words}"
            )
        words += f", {failed:,} failed" if failed else ""
        elapsed = now.time - first.time
        worked = first.seconds_left - now.seconds_left
        if now.rounds_played > first.rounds_played:
            rate = (now.rounds_played - first.rounds_played) / elapsed
            words += f", {rate / 1e6:,.1f}M rounds/s" if rate >= 1e6 else f", {rate:,.0f} rounds/s"
        is_paced = elapsed >= _SETTLING_SECONDS and worked > 0 and self._is_steady()
        if queue.remaining and is_paced and not inquiry:  # Nobody knows how many stages follow.
            words += f", {duration(now.seconds_left * elapsed / worked)} left"
        return (max(0, 1 - now.seconds_left / self._seconds) if queue.remaining else 1), words

    def _is_steady(self) -> bool:
        """Say whether both halves of the samples did about as much."""
        first, middle, last = (self._samples[at] for at in (0, len(self._samples) // 2, -1))
        halves = first.seconds_left - middle.seconds_left, middle.seconds_left - last.seconds_left
        return max(halves) <= 3 * min(halves)


@contextmanager
def showing_progress(store: Store) -> Iterator[Callable[[RunQueue], None]]:
    sweep = store.sweep
    meter = _Meter(store)
    runs = ("up to " if sweep.question else "") + counted(sweep.run_count, "run")
    err.print(
        f"{sweep.name}: {counted(len(sweep.configs), 'configuration')}, "
        f"{runs}, into {store.folder.location}"
    )
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=err, disable=not err.is_terminal, auto_refresh=False) as bar:
        task = bar.add_task("", total=1)
        next_line = time.monotonic() + _LINE_SECONDS

        def watch(queue: RunQueue) -> None:
            nonlocal next_line
            fraction, words = meter.read(queue)
            bar.update(task, completed=fraction, description=words, refresh=True)
            if bar.disable and (time.monotonic() >= next_line or not queue.remaining):
                err.print(f"{fraction:4.0%} {words}")
                next_line = time.monotonic() + _LINE_SECONDS

        yield watch
