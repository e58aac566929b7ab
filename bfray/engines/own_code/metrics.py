"""Taking a user's metrics at a run's recorded rounds."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from bfray.bandit.protocol import RunState
from bfray.common.arrays import Floats
from bfray.common.numbers import shown
from bfray.engines.own_code.function import OwnFunction, read_only
from bfray.engines.record import recorded_rounds
from bfray.plugins.code import UserCode
from bfray.plugins.metric import own_metric


class MetricFunctions:
    """The arrays of `state` must follow the run, so that only its `t` changes from call to call."""

    def __init__(
        self, codes: Sequence[UserCode], horizon: int, state: RunState, plain: bool = False
    ) -> None:
        """If `plain`, even those that are marked as compiled run in Python."""
        arms = len(state.group)
        groups = len(state.starts) - 1
        self.functions = [OwnFunction(code, "run", arms, groups) for code in codes]
        self._views = tuple(map(read_only, state[1:]))
        self._places = {t: at for at, t in enumerate(recorded_rounds(horizon).tolist())}
        self._values = np.zeros((len(codes), len(self._places)))
        self._t = np.zeros((), np.int64)
        self._calls = [
            function.call if plain else self._call_of(function) for function in self.functions
        ]

    def take(self, t: int) -> None:
        """Take each of them after `t` rounds, if that is a recorded round."""
        if (place := self._places.get(t)) is None:
            return
        state = RunState._make((t, *self._views))
        self._t[()] = t
        for number, call in enumerate(self._calls):
            try:
                value = call(state)
            except Exception as error:
                raise self._explained(self.functions[number], state, error) from None
            if not (isinstance(value, float) and math.isfinite(value)):
                value = _as_number(self.functions[number], t, value)
            self._values[number, place] = value

    def curves(self) -> dict[str, Floats]:
        """Give each one's values, by the name under which they are stored."""
        names = (own_metric(function.code).stored_name for function in self.functions)
        return dict(zip(names, self._values, strict=True))

    def arrays_to_save(self) -> Mapping[str, Floats]:
        """Their names hold the fingerprints, so that no other metric goes on from these values."""
        arrays = {f"metric.{name}": values for name, values in self.curves().items()}
        for function in self.functions:
            arrays |= function.saved_memory(own_metric(function.code).stored_name)
        return arrays

    def _call_of(self, function: OwnFunction) -> Callable[[RunState], Any]:
        if not function.is_compiled:
            return function.call
        from bfray.engines.own_code.compiling import compiled_metric

        return compiled_metric(function, RunState._make((self._t, *self._views)))

    def _explained(self, function: OwnFunction, state: RunState, error: Exception) -> Exception:
        if not function.is_compiled:
            return function.explained(error, state.t)
        try:
            function.call(state)
        except Exception as in_python:
            return function.explained(in_python, state.t)
        return function.failed_when_compiled(state.t, error)


def _as_number(function: OwnFunction, t: int, value: Any) -> float:
    if np.ndim(value) or isinstance(value, str | None) or not hasattr(value, "__float__"):
        what = f"an array of shape {np.shape(value)}" if np.ndim(value) else shown(value)
        raise function.wrong(t, what, "A metric must return one number")
    if not math.isfinite(number := float(value)):
        fix = "A metric must be finite in every round, also while most arms have had no pulls"
        raise function.wrong(t, "NaN" if math.isnan(number) else str(number), fix)
    return number
