"""One policy function facing one world, advanced a chunk at a time."""

import json
import time
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from bfray.bandit.environments import ORDER_STREAM, POLICY_STREAM, Environment, seed_sequence
from bfray.bandit.merits import Floats
from bfray.bandit.seen import Seen
from bfray.engines.batches.order import ORDER, in_order
from bfray.engines.batches.play import BAD_CHOICE, NEEDS_PLAN, play
from bfray.engines.batches.programs import program_for
from bfray.engines.batches.scoring import to_record
from bfray.engines.batches.state import arrays_to_save, new_state
from bfray.engines.compiled.merit import point_at_merit, raise_merit_failure
from bfray.engines.compiled.random import first_word
from bfray.engines.compiled.records import Rows, restore_arrays
from bfray.engines.functions import PolicyFunction, parameters_for, read_only
from bfray.engines.record import Record
from bfray.engines.settings import Settings
from bfray.plugins.merit import load_merit


class BatchSimulation:
    """The same bits for any chunks and across checkpoints.

    A user's function is called from Python. So is a built-in one if `plain`.
    """

    def __init__(
        self, environment: Environment, settings: Settings, seed: int, plain: bool = False
    ) -> None:
        self.environment, self.settings, self._seed = environment, settings, seed
        self.state = new_state(environment, settings, seed)
        self.cpu_seconds = 0.0
        self._merit = load_merit(settings.merit, settings.merit_code)
        point_at_merit(self.state.merit[0], self._merit)
        self._rng = np.random.default_rng(seed_sequence(seed, POLICY_STREAM))
        self._function: PolicyFunction | None = None
        if plain or settings.policy_code:
            self._function = PolicyFunction(settings, self._merit, self.state.world.means)
        else:
            self._parameters = parameters_for(settings, self._merit, self.state.world.means)

    @property
    def round(self) -> int:
        return int(self.state.run[0]["round"])

    @property
    def is_finished(self) -> bool:
        return self.round == self.settings.horizon

    def advance(self, rounds: int) -> None:
        """Play `rounds` more, and on to the end of the stretch that they end in."""
        until, started = min(self.round + rounds, self.settings.horizon), time.thread_time()
        if self._function:
            self._play_from_python(self._function, until)
            status = None
        else:
            program = program_for(self.settings.policy)
            status = program(self.state, self._rng, self._parameters, until)
        self.cpu_seconds += time.thread_time() - started
        raise_merit_failure(self.state.merit[0], self._merit)
        if status == BAD_CHOICE:
            raise ArithmeticError(f"{self.settings.policy} gave bad weights in round {self.round}")

    def traced(self, rounds: int, most: int) -> Iterator[Floats]:
        """Play the first `rounds`, and give each one's arm and reward, `most` rows at a time."""
        run = self.state.run[0]
        stream = first_word(self._seed, ORDER_STREAM)
        order = np.array([(stream, run["by_debt"], run["is_binary"])], ORDER)
        held: list[Floats] = []
        count = 0
        while (first := self.round) < rounds:
            self.advance(1)
            for rows in in_order(self.state, order, min(self.round, rounds) - first, most):
                if count + len(rows) > most:
                    yield np.concatenate(held)
                    held, count = [], 0
                held.append(rows)
                count += len(rows)
        yield np.concatenate(held)

    def checkpoint(self) -> dict[str, Rows] | None:
        """The arrays that `restore` needs."""
        rng = np.array(json.dumps(self._rng.bit_generator.state))
        arrays = {name: array.copy() for name, array in arrays_to_save(self.state).items()}
        return arrays | {"rng": rng, "cpu_seconds": np.array(self.cpu_seconds)}

    def restore(self, saved: Mapping[str, Rows]) -> None:
        restore_arrays(arrays_to_save(self.state), saved)
        self._rng.bit_generator.state = json.loads(str(saved["rng"]))
        self.cpu_seconds = float(saved["cpu_seconds"])

    def record(self) -> Record:
        """The results of the finished run."""
        state = self.state
        return to_record(state.score, state.world, state.known.pulls, self.cpu_seconds)

    def _play_from_python(self, function: PolicyFunction, until: int) -> None:
        state, (*known, owed) = self.state, map(read_only, self.state.known)
        group, present = read_only(state.world.group), read_only(state.world.present)
        starts = read_only(state.world.starts)
        status, t, free = play(state, state.known.counts, state.known.counts, until)
        while status == NEEDS_PLAN:
            seen = Seen(*known, group, present, t, self._rng, owed, free, starts, self._merit)  # type: ignore[call-arg]
            choice = function.ask(seen)
            status, t, free = _play_without_dispatch()(state, *choice, until)
            if status == BAD_CHOICE:
                function.check(seen, choice)


@cache
def _play_without_dispatch() -> Any:
    """Numba takes longer to check the types of a `State` than a small batch takes to play."""
    dispatcher: Any = play
    return dispatcher.get_overload(dispatcher.signatures[0])
