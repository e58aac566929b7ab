"""Which runs a worker gets next, and what becomes of them when it answers or dies."""

import logging
from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass

from bfray.bandit.environments import Environment
from bfray.engines.record import record_bytes
from bfray.execution.calls import Lost, Outcome, Task, call_seconds
from bfray.results.store import Store
from bfray.sweep.cost import run_seconds, slowest_round_seconds
from bfray.sweep.model import Config

log = logging.getLogger(__name__)

MOST_ATTEMPTS = 3  # in a row, none of which stored a checkpoint further on
_BATCH_BYTES = 1 << 22


@dataclass(slots=True)
class _Run:
    id: str
    config: Config
    seed: int
    seconds: float  # still to go
    furthest_saved: int = 0
    attempts: int = 0
    is_suspect: bool = False  # it was with a worker that died, so it goes alone from now on


class Schedule:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._returned: deque[_Run] = deque()
        self._given: dict[Hashable, list[_Run]] = {}
        self._held: dict[Hashable, _Run] = {}
        self._warned: set[str] = set()
        self.remaining = self.rounds_played = 0
        self.seconds_left = 0.0  # of CPU time, as estimated
        waiting = []
        for config in store.sweep.configs:
            seeds = [s for s in store.sweep.seeds if config.run_id(s) not in store.parts]
            waiting.append((config, seeds, seconds := run_seconds(config)))
            self.remaining += len(seeds)
            self.seconds_left += len(seeds) * seconds
        self.settings = [config.settings for config, seeds, _ in waiting if seeds]
        store.checkpoints.expect(c.run_id(seed) for c, seeds, _ in waiting for seed in seeds)
        self._fresh = (
            _Run(config.run_id(seed), config, seed, seconds)
            for config, seeds, seconds in waiting
            for seed in seeds
        )

    def next_call(self, worker: Hashable, workers: int) -> tuple[list[Task], list[Environment]]:
        """No tasks if there is nothing for it. Batches shrink at the end, to finish together."""
        held = self._held.pop(worker, None)
        seconds = max(0.02, min(call_seconds(workers) / 2, self.seconds_left / (2 * workers)))
        runs = [held] if held else self._batch(seconds)
        if runs:
            self._given[worker] = runs
        positions: dict[Environment, int] = {}
        slowest = {c: slowest_round_seconds(c) for c in {run.config for run in runs}}
        tasks = [
            Task(
                run.id,
                positions.setdefault(run.config.environment, len(positions)),
                run.config.settings,
                run.seed,
                slowest[run.config],
                None if held else self._store.checkpoints.read(run.id),
            )
            for run in runs
        ]
        return tasks, list(positions)

    def settle(self, worker: Hashable, outcome: Outcome | Lost) -> None:
        runs = self._given.pop(worker)
        if isinstance(outcome, Lost):
            self._settle_loss(runs, outcome)
            return
        self.rounds_played += outcome.rounds_played
        for message in dict.fromkeys(m for m in outcome.warnings if m not in self._warned):
            log.warning("%s", message)
        self._warned.update(outcome.warnings)
        unstarted = []
        for run in runs:
            if run.id in outcome.finished:
                self._store.parts.add(run.id, outcome.finished[run.id])
                self._close(run)
            elif run.id in outcome.failed:
                self._retry_or_fail(run, outcome.failed[run.id])
            elif run.id == outcome.held:
                self._hold(worker, run, outcome)
            else:
                unstarted.append(run)
        self._returned.extendleft(reversed(unstarted))

    def _batch(self, seconds: float) -> list[_Run]:
        batch: list[_Run] = []
        room = _BATCH_BYTES
        while run := (self._returned.popleft() if self._returned else next(self._fresh, None)):
            seconds -= run.seconds
            room -= record_bytes(run.config.settings.horizon, run.config.environment.sizes)
            if batch and (seconds < 0 or room < 0 or run.is_suspect or batch[0].is_suspect):
                self._returned.appendleft(run)
                break
            batch.append(run)
        return batch

    def _hold(self, worker: Hashable, run: _Run, outcome: Outcome) -> None:
        self._held[worker] = run
        if outcome.checkpoint:
            self._store.checkpoints.save(run.id, outcome.checkpoint)
            if outcome.held_round > run.furthest_saved:
                run.furthest_saved, run.attempts = outcome.held_round, 0
        left = run_seconds(run.config) - run_seconds(run.config, outcome.held_round)
        self.seconds_left -= run.seconds - left
        run.seconds = left

    def _settle_loss(self, runs: list[_Run], lost: Lost) -> None:
        how = " with its node" if lost.with_node else ""
        log.warning("A worker was lost%s. Its runs go on from their checkpoints.", how)
        if lost.with_node:
            self._returned.extend(runs)
            return
        for run in runs:
            run.is_suspect = True
        if len(runs) == 1:
            self._retry_or_fail(runs[0], f"Its worker died each time: {lost.cause}")
        else:
            self._returned.extend(runs)

    def _retry_or_fail(self, run: _Run, cause: str) -> None:
        run.attempts += 1
        if run.attempts < MOST_ATTEMPTS:
            self._returned.appendleft(run)
        else:
            self._store.fail(run.id, cause)
            self._close(run)

    def _close(self, run: _Run) -> None:
        self.remaining -= 1
        self.seconds_left -= run.seconds
