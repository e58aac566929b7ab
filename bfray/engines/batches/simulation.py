"""One policy function facing one world, advanced a chunk at a time."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import NoReturn

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.seen import ArmRow
from bfray.common.arrays import Floats
from bfray.engines.batches.building import example_state, new_extras, new_state, run_state_of
from bfray.engines.batches.parts import PARTS
from bfray.engines.batches.play import Stop, play
from bfray.engines.batches.python_policy import PythonPolicy
from bfray.engines.batches.saving import NEW_FIELDS, arrays_to_save, from_format_2, from_format_3
from bfray.engines.batches.scoring import to_record
from bfray.engines.batches.tracing import Tracer
from bfray.engines.compiled.asking import address_to, new_request
from bfray.engines.compiled.compiler import compile_apart, compiled_for, entry_point, renamed
from bfray.engines.compiled.merit import raise_merit_failure
from bfray.engines.compiled.records import Rows, restore_arrays
from bfray.engines.functions import PolicyFunction, merit_of, parameters_for
from bfray.engines.own_code.function import OwnFunction
from bfray.engines.own_code.metrics import MetricFunctions
from bfray.engines.own_code.world import WorldFunction
from bfray.engines.programs import engine_of, parts_of
from bfray.engines.record import ARM_COLUMNS, Exposures, GroupColumn, Record
from bfray.engines.settings import Settings
from bfray.plugins.code import UserCode

# A plain number compares faster than a member does, and this is done in every round.
_REACHED = Stop.REACHED.value
_NEEDS_PLAN = Stop.NEEDS_PLAN.value
_NEEDS_MEANS = Stop.NEEDS_MEANS.value
_AT_MARK = Stop.AT_MARK.value
_compiled_play: dict[str, Callable[..., tuple[int, int, int]]] = {}


@cache
def compiled_part(name: str) -> int:
    """Give the address of one of `PARTS`, which is compiled if it has not been."""
    return compile_apart(PARTS[name], example_state()).address


class BatchSimulation:
    """It gives the same bits for any chunks and across checkpoints.

    A user's function is called from Python unless it is marked as compiled. If `plain`, every
    policy and world is.
    """

    def __init__(
        self,
        environment: Environment,
        settings: Settings,
        seed: int,
        plain: bool = False,
        metrics: Sequence[UserCode] = (),
    ) -> None:
        self.environment = environment
        self.settings = settings
        self.cpu_seconds = 0.0
        self.python_seconds = 0.0  # spent in the functions that the engine stopped for
        self._seed = seed
        self._merit = merit_of(settings)
        self._rng = np.random.default_rng(seed_sequence(seed, Stream.POLICY))
        self._kept_alive: list[object] = []  # Compiled code reads these by their addresses.
        self.state = new_state(environment, settings, self._merit, seed)
        self.extras = new_extras(environment, settings, seed, len(self.state.score.marks))
        for part in parts_of(environment, settings):
            self.state.addresses[part] = compiled_part(part)
        self._world = self._start_world(plain) if environment.means_code else None
        self._policy = self._start_policy(plain)
        self._metrics = self._start_metrics(metrics) if metrics else None
        engine = engine_of(environment, settings)
        if engine not in _compiled_play:
            entry = entry_point(renamed(play, f"play_{engine}"))
            _compiled_play[engine] = compiled_for(entry, self.state, *self.extras, 0)
        self._play = _compiled_play[engine]

    @property
    def round(self) -> int:
        return int(self.state.run["round"][0])

    @property
    def is_finished(self) -> bool:
        return self.round == self.settings.horizon

    @property
    def own_functions(self) -> list[OwnFunction]:
        """The user's functions that this run calls, apart from a merit."""
        found = [self._world.own] if self._world else []
        if self._policy and self._policy.function.own:
            found.append(self._policy.function.own)
        return found + (self._metrics.functions if self._metrics else [])

    def advance(self, rounds: int) -> None:
        """Play `rounds` more, and on to the end of the stretch that they end in."""
        until = min(self.round + rounds, self.settings.horizon)
        started = time.thread_time()
        self._play_until(until)
        self.cpu_seconds += time.thread_time() - started
        raise_merit_failure(self.state.request.merit[0], self._merit)

    def traced(self, rounds: int, most: int) -> Iterator[Floats]:
        """Play the first `rounds`, and give their rows, about `most` at a time.

        A row has an arm and its reward. Where a round can have several rows or none, it goes on
        with the round, the slot and the kind's number.
        """
        tracer = Tracer(self.state, self.extras.work, self._seed)
        count = 0
        held: list[Floats] = []
        while (first := self.round) < rounds:
            self.advance(1)
            for rows in tracer.rows(first, min(self.round, rounds) - first, most):
                if held and count + len(rows) > most:
                    yield np.concatenate(held)
                    held = []
                    count = 0
                held.append(rows)
                count += len(rows)
        yield np.concatenate(held) if held else np.empty((0, tracer.columns))

    def checkpoint(self) -> dict[str, Rows] | None:
        """Give copies of the arrays that `restore` needs."""
        arrays = {name: rows.copy() for name, rows in self._arrays_to_save().items()}
        for name, rng in self._generators().items():
            arrays[name] = np.array(json.dumps(rng.bit_generator.state))
        return arrays | {"cpu_seconds": np.array(self.cpu_seconds)}

    def restore(self, saved: Mapping[str, Rows]) -> None:
        arrays = self._arrays_to_save()
        upgraded = from_format_2(saved, arrays) if "known.counts" in saved else saved
        if "score.curves" in saved:
            upgraded = from_format_3(upgraded, arrays)
        restore_arrays(arrays, upgraded, optional=NEW_FIELDS)
        self.state.run["stops_at_marks"] = self._metrics is not None
        for name, rng in self._generators().items():
            rng.bit_generator.state = json.loads(str(saved[name]))
        self.cpu_seconds = float(saved["cpu_seconds"])

    def record(self) -> Record:
        """Give the results of the finished run."""
        state = self.state
        pages = self.extras.pages
        exposures = state.request.known.records[ArmRow.PULLS]
        record = to_record(state.score, state.world, exposures, self.cpu_seconds)
        if self._metrics:
            record = replace(record, curves={**record.curves, **self._metrics.curves()})
        if not self.environment.slots:
            return record
        if pages is None:  # One slot has all the attention.
            of_groups = record.groups[GroupColumn.PULLS]
            return replace(
                record, exposures=Exposures(exposures, of_groups, record.group_shares()[None])
            )
        filled = np.floor(np.cumsum(pages.filled) + 0.5)
        record.arms[ARM_COLUMNS.index("pulls")] = np.diff(filled, prepend=0)
        holders = pages.holders / np.maximum(pages.holders.sum(axis=1, keepdims=True), 1)
        return replace(record, exposures=Exposures(exposures, pages.exposure_curves, holders))

    def _start_world(self, plain: bool) -> WorldFunction:
        """Its first call is always made in Python, since that shows whether it has features."""
        state = self.state
        changes = self.state.changes
        known = state.request.known
        world = WorldFunction(self.environment, self._seed, state)
        world.answer(0)
        changes.call["is_answered"] = True
        if world.features is not None:
            request = new_request(known, self._merit, state.request.means, world.features)
            self.state = state._replace(request=request)
        if world.own.is_compiled and self.environment.means_every and not plain:
            from bfray.engines.own_code.compiling import address_world

            self._kept_alive.append(address_world(changes, world))
        return world

    def _start_policy(self, plain: bool) -> PythonPolicy | None:
        """Give the policy as Python calls it, or None for a built-in one that is compiled."""
        settings = self.settings
        request = self.state.request
        if not plain and not settings.policy_code:
            address_to(request, settings.policy, parameters_for(settings, self._merit), self._rng)
            return None
        arms = len(request.weights)
        groups = len(request.free)
        function = PolicyFunction(settings, self._merit, request.means, arms, groups)
        if function.own and function.own.is_compiled and not plain:
            from bfray.engines.own_code.compiling import address_policy

            self._kept_alive.append(address_policy(request, function.own, self._rng))
        features = self._world.features if self._world else None
        return PythonPolicy(function, request, self._rng, features)

    def _start_metrics(self, codes: Sequence[UserCode]) -> MetricFunctions:
        self.state.run["stops_at_marks"] = True
        shown = run_state_of(self.state, self.extras.pages)
        return MetricFunctions(codes, self.settings.horizon, shown)

    def _play_until(self, until: int) -> None:
        """Let the engine play, and do in Python whatever it stops for."""
        play = self._play
        arguments = (self.state, *self.extras, until)
        while True:
            try:
                stop, t, free = play(*arguments)
            except Exception as error:
                self._fail_in_compiled_code(error)
            if stop == _REACHED:
                return
            stopped_at = time.perf_counter()
            if stop == _NEEDS_PLAN and self._policy:
                self._policy.answer(t, free)
            elif stop == _AT_MARK and self._metrics:
                self._metrics.take(t)
            elif stop == _NEEDS_MEANS and self._world:
                self._answer_for_world(self._world, t)
            else:
                self._refuse_choice(t, free)
            self.python_seconds += time.perf_counter() - stopped_at

    def _answer_for_world(self, world: WorldFunction, t: int) -> None:
        if self.state.changes.addresses["function"][0]:
            world.check_means(t)
            self._fail_in_compiled_code(ValueError("its answer has a wrong shape or value"))
        world.answer(t)
        self.state.changes.call["is_answered"] = True

    def _refuse_choice(self, t: int, free: int) -> NoReturn:
        request = self.state.request
        raise_merit_failure(request.merit[0], self._merit)
        if not request.context["is_answered"][0]:
            self._fail_in_compiled_code(ValueError("its answer has a wrong shape"))
        if self._policy:
            self._policy.refuse_answer(t, free)
        raise ArithmeticError(f"{self.settings.policy} gave bad weights in round {t}")

    def _fail_in_compiled_code(self, error: Exception) -> NoReturn:
        """Repeat the call in Python, which gives the user's own traceback."""
        t = self.round
        if self._world and t == self.state.changes.call["at"][0]:
            self._world.answer(t)
            raise self._world.own.failed_when_compiled(t, error) from None
        if self._policy and self._policy.function.own:
            self._policy.answer(t, int(self.state.request.context["free"][0]))
            raise self._policy.function.own.failed_when_compiled(t, error) from None
        raise error

    def _arrays_to_save(self) -> dict[str, Rows]:
        arrays = arrays_to_save(self.state, self.extras)
        if self._policy and self._policy.function.own:
            arrays |= self._policy.function.own.saved_memory("policy")
        if self._world:
            arrays |= self._world.own.saved_memory("world")
        if self._world and self._world.features is not None:
            arrays["world.features"] = self._world.features
        if self._metrics:
            arrays |= self._metrics.arrays_to_save()
        return arrays

    def _generators(self) -> dict[str, np.random.Generator]:
        return {"rng": self._rng} | ({"world.rng": self._world.rng} if self._world else {})
