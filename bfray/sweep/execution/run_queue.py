"""Which runs a worker gets next, and what becomes of them when it answers or dies."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from bfray.bandit.environments import Environment
from bfray.sweep.execution.calls import FILLED, Answer, HeldRun, Lost, Outcome, Stalled, Task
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
_PLAYED_AHEAD = 0.25  # This share of a stage's idle time goes to seeds that may not be wanted.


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
    """It holds the runs that are waiting, given to a worker, or half played."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: deque[_SeedRange] = deque()
        self._given: dict[Hashable, list[_SeedRange]] = {}
        self._held: dict[Hashable, _SeedRange] = {}
        self._warned: set[str] = set()
        self._stalled: set[str] = set()
        self._python_time = PythonTime()
        self._warn(warning for warning in store.code_warnings() if warning not in store.sweep.notes)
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

    @property
    def _speed(self) -> float:
        """How many estimated seconds of work a worker has lately done in a second."""
        return self._estimated / self._taken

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
        # While the driver makes one call to each worker, all the workers could be simulating.
        idle_seconds = workers * (workers * _DRIVER_SECONDS)
        room = _PLAYED_AHEAD * idle_seconds * self._speed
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
        speed = self._speed
        # The driver must keep up with the calls, unless there is so little to do that few are made.
        balanced = math.sqrt(self._stage_seconds / speed * _DRIVER_SECONDS)
        shortest = max(_LEAST_SECONDS, min(workers * _DRIVER_SECONDS, balanced)) * speed
        share = max(shortest, self.seconds_left / (2 * workers))
        if held := self._held.pop(worker, None):
            self._waiting.appendleft(held)
        if ranges := self._take_ranges(min(FILLED * seconds * speed, share)):
            self._given[worker] = ranges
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
            for runs in ranges
        ]
        return tasks, list(positions)

    def settle(self, worker: Hashable, answer: Answer) -> None:
        """Take in what has become of a worker's call."""
        if isinstance(answer, Stalled):
            self._settle_stall(worker, answer)
        elif isinstance(answer, Lost):
            self._settle_loss(self._given.pop(worker), answer)
        else:
            self._settle_outcome(worker, self._given.pop(worker), answer)

    def _settle_outcome(self, worker: Hashable, ranges: list[_SeedRange], outcome: Outcome) -> None:
        self.rounds_played += outcome.rounds_played
        self._warn(outcome.warnings)
        self._python_time.count(outcome)
        for config_id, code_warnings in outcome.code_warnings.items():
            self._warn(code_warnings)
            for warning in dict.fromkeys(code_warnings):
                self._store.keep_code_warning(config_id, warning)
        for block in outcome.blocks:
            self._store.parts.add(block)
        seconds_before = self.seconds_left
        begun = len(outcome.ended)
        self._waiting.extendleft(reversed(ranges[begun:]))
        for position, (runs, ended) in enumerate(zip(ranges, outcome.ended, strict=False)):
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

    def _take_ranges(self, seconds: float) -> list[_SeedRange]:
        """Take about `seconds` of waiting runs, in aligned ranges that return as one block each."""
        ranges: list[_SeedRange] = []
        keeps_details = self._store.sweep.keeps_details
        room = _CALL_BYTES
        seconds_free = seconds
        while self._waiting:
            runs = self._waiting[0]
            most = min(seconds / runs.seconds, most_runs(runs.config, keeps_details))
            seeds = aligned_start(runs.seeds, most)
            seconds_free -= len(seeds) * runs.seconds
            room -= block_bytes(runs.config, len(seeds), keeps_details)
            if ranges and (seconds_free < 0 or room < 0 or runs.is_suspect or ranges[0].is_suspect):
                break
            if seeds == runs.seeds:
                ranges.append(self._waiting.popleft())
            else:
                ranges.append(replace(runs, seeds=seeds))
                runs.seeds = runs.seeds[len(seeds) :]
        return ranges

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

    def _settle_loss(self, ranges: list[_SeedRange], lost: Lost) -> None:
        """A worker's death is narrowed down to a task, then to a run, which then has its tries."""
        how = ""
        if lost.with_node:
            how = " with its node"
        elif lost.was_frozen:
            how = ", since it was frozen"
        log.warning("A worker was lost%s. Its runs go on from their checkpoints.", how)
        first = ranges[0]
        if not lost.with_node and not lost.was_frozen:
            was_suspect = first.is_suspect
            for runs in ranges:
                runs.is_suspect = True
            if len(ranges) == len(first.seeds) == 1:
                self._retry_or_fail(first, f"Its worker died each time: {lost.cause}")
                return
            if was_suspect:
                ranges = [first.only(seed) for seed in first.seeds]
        self._waiting.extendleft(reversed(ranges))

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
