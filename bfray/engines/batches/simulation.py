"""One policy function facing one world, advanced a chunk at a time."""

import json
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.scheduler.state import FIELDS_SINCE_0_4
from bfray.bandit.seen import PULLS, Seen
from bfray.common.arrays import Floats
from bfray.engines.batches.play import BAD_CHOICE, NEEDS_PLAN, play
from bfray.engines.batches.saving import arrays_to_save, from_format_2, from_format_3
from bfray.engines.batches.scoring import to_record
from bfray.engines.batches.state import new_extras, new_state
from bfray.engines.batches.tracing import Tracer
from bfray.engines.compiled.asking import address_to
from bfray.engines.compiled.compiler import compiled_for
from bfray.engines.compiled.merit import raise_merit_failure
from bfray.engines.compiled.records import Rows, restore_arrays
from bfray.engines.functions import PolicyFunction, merit_of, parameters_for, read_only
from bfray.engines.record import ARM_COLUMNS, GROUP_COLUMNS, Exposures, Record
from bfray.engines.settings import Settings

_T, _FREE = map(Seen._fields.index, ("t", "free"))
_compiled_play: dict[tuple[bool, bool], Callable[..., tuple[int, int, int]]] = {}


class BatchSimulation:
    """The same bits for any chunks and across checkpoints.

    A user's function is called from Python. So is a built-in one if `plain`.
    """

    def __init__(
        self, environment: Environment, settings: Settings, seed: int, plain: bool = False
    ) -> None:
        self.environment, self.settings, self._seed = environment, settings, seed
        self._merit = merit_of(settings)
        self.state = state = new_state(environment, settings, self._merit, seed)
        self.extras = new_extras(environment, settings, seed, len(state.score.marks))
        self.cpu_seconds = 0.0
        self._rng = np.random.default_rng(seed_sequence(seed, Stream.POLICY))
        self._function: PolicyFunction | None = None
        if plain or settings.policy_code:
            self._function = PolicyFunction(settings, self._merit, state.question.means)
        else:
            parameters = parameters_for(settings, self._merit)
            address_to(state.question, settings.policy, parameters, self._rng)
        program = self.extras.work is not None, self.extras.pages is not None
        if program not in _compiled_play:
            _compiled_play[program] = compiled_for(play, state, *self.extras, 0)
        self._play = _compiled_play[program]

    @property
    def round(self) -> int:
        return int(self.state.run["round"][0])

    @property
    def is_finished(self) -> bool:
        return self.round == self.settings.horizon

    def advance(self, rounds: int) -> None:
        """Play `rounds` more, and on to the end of the stretch that they end in."""
        until, started = min(self.round + rounds, self.settings.horizon), time.thread_time()
        status, t, free = self._play(self.state, *self.extras, until)
        if self._function and status == NEEDS_PLAN:
            status = self._answer_from_python(self._function, t, free, until)
        self.cpu_seconds += time.thread_time() - started
        raise_merit_failure(self.state.question.merit[0], self._merit)
        if status == BAD_CHOICE:
            raise ArithmeticError(f"{self.settings.policy} gave bad weights in round {self.round}")

    def traced(self, rounds: int, most: int) -> Iterator[Floats]:
        """Play the first `rounds`, and give their rows, about `most` at a time.

        A row has an arm and its reward. If rounds are dealt singly, it goes on with the round, the
        slot and the kind's number, since a round can then have several rows or none.
        """
        tracer, count = Tracer(self.state, self.extras.work, self._seed), 0
        held: list[Floats] = []
        while (first := self.round) < rounds:
            self.advance(1)
            for rows in tracer.rows(first, min(self.round, rounds) - first, most):
                if held and count + len(rows) > most:
                    yield np.concatenate(held)
                    held, count = [], 0
                held.append(rows)
                count += len(rows)
        yield np.concatenate(held)

    def checkpoint(self) -> dict[str, Rows] | None:
        """The arrays that `restore` needs."""
        rng = np.array(json.dumps(self._rng.bit_generator.state))
        arrays = {
            name: rows.copy() for name, rows in arrays_to_save(self.state, self.extras).items()
        }
        return arrays | {"rng": rng, "cpu_seconds": np.array(self.cpu_seconds)}

    def restore(self, saved: Mapping[str, Rows]) -> None:
        arrays = arrays_to_save(self.state, self.extras)
        upgraded = from_format_2(saved, arrays) if "known.counts" in saved else saved
        if "score.curves" in saved:
            upgraded = from_format_3(upgraded, arrays)
        restore_arrays(arrays, upgraded, optional=FIELDS_SINCE_0_4)
        self._rng.bit_generator.state = json.loads(str(saved["rng"]))
        self.cpu_seconds = float(saved["cpu_seconds"])

    def record(self) -> Record:
        """The results of the finished run."""
        state, pages = self.state, self.extras.pages
        exposures = state.question.known.records[PULLS]
        record = to_record(state.score, state.world, exposures, self.cpu_seconds)
        if not self.environment.slots:
            return record
        if pages is None:  # One slot has all the attention.
            of_groups = record.groups[GROUP_COLUMNS.index("pulls")]
            return replace(
                record, exposures=Exposures(exposures, of_groups, record.group_shares()[None])
            )
        filled = np.floor(np.cumsum(pages.filled) + 0.5)
        record.arms[ARM_COLUMNS.index("pulls")] = np.diff(filled, prepend=0)
        holders = pages.holders / np.maximum(pages.holders.sum(axis=1, keepdims=True), 1)
        return replace(record, exposures=Exposures(exposures, pages.exposure_curves, holders))

    def _answer_from_python(self, function: PolicyFunction, t: int, free: int, until: int) -> int:
        question, status = self.state.question, NEEDS_PLAN
        fields = list(function.seen(read_only(question.known), t, self._rng, free))
        while status == NEEDS_PLAN:
            fields[_T], fields[_FREE] = t, free
            seen = Seen._make(fields)
            question.weights[:], question.free[:] = choice = function.ask(seen)
            status, t, free = self._play(self.state, *self.extras, until)
        if status == BAD_CHOICE:
            function.check(seen, choice)
        return status
