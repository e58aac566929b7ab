"""Which runs a worker gets next, and what becomes of them when it answers or dies."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from bfray.bandit.environments import Environment
from bfray.sweep.execution.calls import FILLED, Answer, HeldRun, Lost, Stalled, Task
from bfray.sweep.execution.python_time import PythonTime
from bfray.sweep.results.blocks import block_bytes, most_runs
from bfray.sweep.results.inquiry import Inquiry
from bfray.sweep.results.labels import labels
from bfray.sweep.results.seeds import aligned_start
from bfray.sweep.results.store import Store
from bfray.sweep.spec.cost import run_seconds, slowest_round_seconds
from bfray.sweep.spec.model import Config, split_run_id
from bfray.sweep.spec.question import FIRST_STAGE

log = logging.getLogger(__name__)

MOST_ATTEMPTS = 3  # in a row, none of which stored a checkpoint further on
_CALL_BYTES = 1 << 24
_DRIVER_SECONDS = 0.004  # about what a call costs the driver
_LEAST_SECONDS = 0.02


@dataclass(slots=True)
class _SeedRange:
    """Consecutive seeds of a configuration. One that has begun or failed stands alone."""

    config: Config
    seeds: range
    seconds: float  # still to go for each, as estimated
    furthest_saved: int = 0
    attempts: int = 0
    is_suspect: bool = False  # They were with a worker that died, so they now get a call alone.

    @property
    def first_id(self) -> str:
        return self.config.run_id(self.seeds.start)

    def only(self, seed: int) -> "_SeedRange":
        return replace(self, seeds=range(seed, seed + 1))


class RunQueue:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: deque[_SeedRange] = deque()
        self._given: dict[Hashable, list[_SeedRange]] = {}
        self._held: dict[Hashable, _SeedRange] = {}
        self._warned: set[str] = set()
        self._stalled: set[str] = set()
        self._python_time = PythonTime()
        self._warn(doubt for doubt in store.doubts() if doubt not in store.sweep.notes)
        self._warned.update(store.sweep.notes)
        # Of the latest calls: the seconds that they took, and that were estimated for them.
        self._taken = self._estimated = _LEAST_SECONDS
        self.rounds_played = 0
        self.remaining = 0
        self.seconds_left = 0.0
        self._stage_seconds = 0.0
        self._add(_still_to_run(store))
        self.configs = list(dict.fromkeys(runs.config for runs in self._waiting))

    @property
    def demand(self) -> int:
        """How many workers to keep. A question's next stage needs them again."""
        inquiry = self._store.inquiry
        return max(self.remaining, FIRST_STAGE * inquiry.open_count if inquiry else 0)

    def begin_next_stage(self, workers: int) -> bool:
        """Judge a question's stage, whose runs have ended. Return whether more are needed."""
        store = self._store
        if store.inquiry is None:
            return False
        store.flush()
        store.inquiry.advance()
        self.seconds_left = 0.0
        self._add(_still_to_run(store))
        # A stage that is too small to occupy the pool takes along what the next will probably want.
        room = workers * workers * _DRIVER_SECONDS * self._estimated / self._taken / 4
        self._add(_likely_next(store, store.inquiry, list(self._waiting), room - self.seconds_left))
        return self.remaining > 0

    def _add(self, more: Iterable[_SeedRange]) -> None:
        for runs in more:
            self._waiting.append(runs)
            self.remaining += len(runs.seeds)
            self.seconds_left += len(runs.seeds) * runs.seconds
        self._stage_seconds = self.seconds_left
        self._store.checkpoints.expect(runs.first_id for runs in self._waiting)

    def next_call(
        self, worker: Hashable, workers: int, seconds: float
    ) -> tuple[list[Task], list[Environment]]:
        """Give a worker its next tasks. The last calls are shorter, so that all end together."""
        speed = self._estimated / self._taken
        # The driver must keep up with the calls, unless there is so little to do that few are made.
        balanced = math.sqrt(self._stage_seconds / speed * _DRIVER_SECONDS)
        shortest = max(_LEAST_SECONDS, min(workers * _DRIVER_SECONDS, balanced)) * speed
        share = max(shortest, self.seconds_left / (2 * workers))
        if held := self._held.pop(worker, None):
            self._waiting.appendleft(held)
        if batch := self._batch(min(FILLED * seconds * speed, share)):
            self._given[worker] = batch
        positions: dict[Environment, int] = {}
        tasks = [
            Task(
                runs.config.id,
                positions.setdefault(runs.config.environment, len(positions)),
                runs.config.settings,
                runs.seeds,
                self._store.sweep.keeps_details,
                slowest_round_seconds(runs.config),
                None if runs is held else self._store.checkpoints.read(runs.first_id),
                self._store.sweep.metric_code,
            )
            for runs in batch
        ]
        return tasks, list(positions)

    def settle(self, worker: Hashable, outcome: Answer) -> None:
        if isinstance(outcome, Stalled):
            self._settle_stall(worker, outcome)
            return
        batch = self._given.pop(worker)
        if isinstance(outcome, Lost):
            self._settle_loss(batch, outcome)
            return
        self.rounds_played += outcome.rounds_played
        self._warn(outcome.warnings)
        self._python_time.count(outcome)
        for config_id, doubts in outcome.doubts.items():
            self._warn(doubts)
            for doubt in dict.fromkeys(doubts):
                self._store.doubt(config_id, doubt)
        for block in outcome.blocks:
            self._store.parts.add(block)
        seconds_before = self.seconds_left
        begun = len(outcome.ended)
        self._waiting.extendleft(reversed(batch[begun:]))
        for position, (runs, ended) in enumerate(zip(batch, outcome.ended, strict=False)):
            failed = outcome.failed.get(position, {})
            rest = runs.seeds[ended:]
            self._close(runs, ended - len(failed))
            if outcome.held and position == begun - 1:
                self._hold(worker, runs.only(rest.start), outcome.held)
                rest = rest[1:]
            if rest:
                self._waiting.appendleft(replace(runs, seeds=rest))
            for seed, cause in reversed(failed.items()):
                self._retry_or_fail(runs.only(seed), cause)
        if not outcome.failed:
            self._taken = self._taken / 2 + outcome.seconds
            self._estimated = self._estimated / 2 + max(0.0, seconds_before - self.seconds_left)

    def name_stall(self, stall: Stalled) -> None:
        """Say which run is stuck, once for each configuration."""
        if stall.config_id in self._stalled:
            return
        self._stalled.add(stall.config_id)
        sweep = self._store.sweep
        advice = "" if sweep.timeout else " With timeout = 600 in the sweep file, it would fail."
        log.warning(
            "The run %s-%d (%s) has made no progress for %d seconds.%s",
            stall.config_id,
            stall.seed,
            labels(sweep.configs)[stall.config_id],
            stall.seconds,
            advice,
        )

    def _warn(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                log.warning("%s", message)

    def _settle_stall(self, worker: Hashable, stall: Stalled) -> None:
        """A run that has timed out takes its configuration's other waiting runs with it."""
        if not stall.has_timed_out:
            self.name_stall(stall)
            return
        self._waiting.extendleft(reversed(self._given.pop(worker)))
        cause = (
            f"The run {stall.config_id}-{stall.seed} made no progress for the timeout of "
            f"{self._store.sweep.timeout:g} seconds. Look for an endless loop, or raise `timeout`"
        )
        for runs in self._waiting:
            if runs.config.id == stall.config_id:
                for seed in runs.seeds:
                    self._store.fail(runs.config.run_id(seed), cause)
                self._close(runs, len(runs.seeds))
        self._waiting = deque(runs for runs in self._waiting if runs.config.id != stall.config_id)

    def _batch(self, seconds: float) -> list[_SeedRange]:
        """Aligned ranges of seeds, so that each comes back as one block."""
        batch: list[_SeedRange] = []
        keeps_details = self._store.sweep.keeps_details
        room = _CALL_BYTES
        seconds_free = seconds
        while self._waiting:
            runs = self._waiting[0]
            most = min(seconds / runs.seconds, most_runs(runs.config, keeps_details))
            seeds = aligned_start(runs.seeds, most)
            seconds_free -= len(seeds) * runs.seconds
            room -= block_bytes(runs.config, len(seeds), keeps_details)
            if batch and (seconds_free < 0 or room < 0 or runs.is_suspect or batch[0].is_suspect):
                break
            if seeds == runs.seeds:
                batch.append(self._waiting.popleft())
            else:
                batch.append(replace(runs, seeds=seeds))
                runs.seeds = runs.seeds[len(seeds) :]
        return batch

    def _hold(self, worker: Hashable, run: _SeedRange, held: HeldRun) -> None:
        self._held[worker] = run
        if held.checkpoint:
            self._store.checkpoints.save(run.first_id, held.checkpoint)
            if held.round > run.furthest_saved:
                run.furthest_saved = held.round
                run.attempts = 0
        left = max(1e-9, run_seconds(run.config) - run_seconds(run.config, held.round))
        self.seconds_left -= run.seconds - left
        run.seconds = left

    def _settle_loss(self, batch: list[_SeedRange], lost: Lost) -> None:
        """A worker's death is narrowed down to a task, then to a run, which then has its tries."""
        how = " with its node" if lost.with_node else ", since it was frozen" * lost.was_frozen
        log.warning("A worker was lost%s. Its runs go on from their checkpoints.", how)
        first = batch[0]
        if not lost.with_node and not lost.was_frozen:
            was_suspect = first.is_suspect
            for runs in batch:
                runs.is_suspect = True
            if len(batch) == len(first.seeds) == 1:
                self._retry_or_fail(first, f"Its worker died each time: {lost.cause}")
                return
            if was_suspect:
                batch = [first.only(seed) for seed in first.seeds]
        self._waiting.extendleft(reversed(batch))

    def _retry_or_fail(self, run: _SeedRange, cause: str) -> None:
        run.attempts += 1
        if run.attempts < MOST_ATTEMPTS:
            self._waiting.appendleft(run)
        else:
            self._store.fail(run.first_id, cause)
            self._close(run, 1)

    def _close(self, runs: _SeedRange, count: int) -> None:
        self.remaining -= count
        self.seconds_left -= count * runs.seconds


def _still_to_run(store: Store) -> Iterator[_SeedRange]:
    begun: dict[str, list[int]] = defaultdict(list)
    for config_id, seed in sorted(map(split_run_id, store.checkpoints)):
        begun[config_id].append(seed)
    for config in store.sweep.configs:
        if missing := store.finished.missing(config):
            seconds = run_seconds(config)
            failed = store.failures_of(config)  # in an earlier stage of a question
            for seeds in missing:
                for part in _split_at(seeds, sorted({*begun[config.id], *failed})):
                    if part and part.start not in failed:
                        yield _SeedRange(config, part, seconds)


def _likely_next(
    store: Store, inquiry: Inquiry, waiting: Iterable[_SeedRange], seconds: float
) -> Iterator[_SeedRange]:
    """Double the seeds of the waiting configurations again and again, for about `seconds`."""
    costs = {runs.config: runs.seconds for runs in waiting}
    counts = {config: store.finished.wanted(config) for config in costs}
    most = len(store.sweep.seeds)
    counts = {c: n for c, n in counts.items() if n < most and inquiry.has_none_from(c.id, n)}
    while counts:
        doubled = {config: min(2 * count, most) for config, count in counts.items()}
        seconds -= sum(costs[config] * (doubled[config] - counts[config]) for config in counts)
        if seconds < 0:
            return
        for config, count in counts.items():
            for seeds in store.sweep.ranges_between(count, doubled[config]):
                yield _SeedRange(config, seeds, costs[config])
        counts = {config: count for config, count in doubled.items() if count < most}


def _split_at(seeds: range, alone: Iterable[int]) -> Iterator[range]:
    """Cut the range so that each of these seeds stands alone."""
    start = seeds.start
    for seed in filter(seeds.__contains__, alone):
        yield from (range(start, seed), range(seed, seed + 1))
        start = seed + 1
    yield range(start, seeds.stop)
