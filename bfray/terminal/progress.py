"""A progress bar on a terminal, and plain lines elsewhere."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from bfray.execution.schedule import Schedule
from bfray.results.store import Store
from bfray.terminal.console import counted, duration, err

_LINE_SECONDS = 5.0
_SAMPLES = 60  # the rate is taken over these, about half a minute


class _Meter:
    def __init__(self, store: Store) -> None:
        self._store, self._rounds = store, store.sweep.round_count
        self._samples: deque[tuple[float, int]] = deque(maxlen=_SAMPLES)

    def read(self, schedule: Schedule) -> tuple[float, str]:
        """The fraction done, and the rest in words."""
        sweep, failed, now = self._store.sweep, len(self._store.failures), time.monotonic()
        if not self._samples and (stored := sweep.run_count - schedule.remaining):
            err.print(f"{counted(stored, 'run')} already stored, {schedule.remaining:,} to go.")
        if not schedule.rounds_played:
            self._samples.clear()  # starting Ray is not part of the rate
        self._samples.append((now, schedule.rounds_played))
        words = f"{sweep.run_count - schedule.remaining - failed:,}/{sweep.run_count:,} runs"
        words += f", {failed:,} failed" if failed else ""
        then, played = self._samples[0]
        if schedule.rounds_played > played:
            rate = (schedule.rounds_played - played) / (now - then)
            words += f", {rate / 1e6:,.1f}M rounds/s" if rate >= 1e6 else f", {rate:,.0f} rounds/s"
            words += f", {duration(schedule.rounds_left / rate)} left" if schedule.remaining else ""
        return 1 - schedule.rounds_left / self._rounds, words


@contextmanager
def showing_progress(store: Store) -> Iterator[Callable[[Schedule], None]]:
    sweep, meter = store.sweep, _Meter(store)
    err.print(
        f"{sweep.name}: {counted(len(sweep.configs), 'configuration')}, "
        f"{counted(sweep.run_count, 'run')}, into {store.folder.location}"
    )
    columns = BarColumn(), TaskProgressColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=err, disable=not err.is_terminal, auto_refresh=False) as bar:
        task = bar.add_task("", total=1)
        next_line = time.monotonic() + _LINE_SECONDS

        def watch(schedule: Schedule) -> None:
            nonlocal next_line
            fraction, words = meter.read(schedule)
            bar.update(task, completed=fraction, description=words, refresh=True)
            if bar.disable and (time.monotonic() >= next_line or not schedule.remaining):
                err.print(f"{fraction:4.0%} {words}")
                next_line = time.monotonic() + _LINE_SECONDS

        yield watch
