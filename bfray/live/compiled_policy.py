"""A built-in policy's own text, compiled, to be asked for one plan at a time."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bfray.bandit.merits import Merit
from bfray.bandit.policies import POLICIES
from bfray.bandit.seen import Choice, Seen
from bfray.engines.batches.loops import CompiledMerit
from bfray.engines.compiled.compiler import compile_as_written, entry_point
from bfray.engines.compiled.merit import FIELDS, point_at_merit, raise_merit_failure
from bfray.engines.compiled.records import Rows, record
from bfray.engines.functions import parameters_for
from bfray.engines.settings import Settings
from bfray.live.calling import compiled_for
from bfray.plugins.merit import UserMerit


class CompiledPolicy:
    """It answers as `PolicyFunction` does. In Python, a loop over the arms would stall a call."""

    def __init__(self, settings: Settings, merit: Merit | UserMerit) -> None:
        self._merit, self._owner = merit, np.zeros(1, record(**FIELDS))
        self._rest = self._owner, parameters_for(settings, merit)
        point_at_merit(self._owner[0], merit)
        floats, whole, rng = np.zeros(1), np.zeros(1, np.int64), np.random.default_rng(0)
        seen = Seen(floats, floats, floats, whole, floats > 0, 0, rng, whole, 0, whole, None)
        self._ask = compiled_for(_asking(settings.policy), seen[:-1], *self._rest)

    def __call__(self, seen: Seen) -> Choice:
        choice = Choice(*self._ask(seen[:-1], *self._rest))
        if isinstance(self._merit, UserMerit):
            failed = self._owner.copy()
            self._owner["merit_failed"] = False
            raise_merit_failure(failed[0], self._merit)
        return choice


@cache
def _asking(policy: str) -> Callable[..., Any]:
    function = POLICIES[policy].function
    compile_as_written(function)

    def ask(given: Any, owner: Rows, rest: Any) -> Any:
        counts, totals, pulls, group, present, t, rng, owed, free, starts = given
        merit = CompiledMerit(owner[0].merit_family, owner[0].merit_parameter, owner)
        seen = Seen(counts, totals, pulls, group, present, t, rng, owed, free, starts, merit)
        choice = function(seen, *rest)
        return choice.weights, choice.free

    ask.__qualname__ = ask.__name__ = f"ask_{function.__name__}"  # names its files in the cache
    return entry_point(ask, allocates=True)
