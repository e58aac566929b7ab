"""Answering the batch engine's requests with a policy that runs in Python."""

from collections.abc import Callable
from functools import cache

import numpy as np

from bfray.bandit.merits import MeritFamily
from bfray.bandit.seen import Choice, Seen
from bfray.common.arrays import Floats
from bfray.engines.compiled.asking import PolicyRequest, example_request
from bfray.engines.compiled.compiler import compiled_for, entry_point
from bfray.engines.compiled.loops import share_by_merit
from bfray.engines.functions import PolicyFunction, read_only
from bfray.engines.own_code import function as own_code

_T, _FREE = map(Seen._fields.index, ("t", "free"))


class PythonPolicy:
    """It may be asked in every round, so it makes only what differs from one `Seen` to the next."""

    def __init__(
        self,
        function: PolicyFunction,
        request: PolicyRequest,
        rng: np.random.Generator,
        features: Floats | None,
    ) -> None:
        self.function = function
        self._request = request
        self._seen = function.seen(read_only(request.known), 0, rng, 0)
        if features is not None:
            self._seen = self._seen._replace(features=own_code.read_only(features))
        self._fields = list(self._seen)
        # Other merits round differently in NumPy, and a user's runs must keep their numbers.
        if function.own and function.merit.family == MeritFamily.AFFINE:
            function.merit.shortcut = self._by_merit

    def answer(self, t: int, free: int) -> None:
        choice = self.function.ask(self._show(t, free))
        self._request.weights[:] = choice.weights
        self._request.free[:] = choice.free

    def refuse_answer(self, t: int, free: int) -> None:
        """Say what is wrong with the answer that the request holds."""
        request = self._request
        self.function.check(self._show(t, free), Choice(request.weights, request.free))

    def _show(self, t: int, free: int) -> Seen:
        self._fields[_T] = t
        self._fields[_FREE] = free
        self._seen = tuple.__new__(Seen, self._fields)
        return self._seen

    def _by_merit(self, seen: Seen, estimate: Floats) -> Choice | None:
        if seen is not self._seen:  # The policy has made a `Seen` of its own.
            return None
        weights = np.empty(len(estimate))
        free = np.empty(len(seen.owed))
        compiled_by_merit()(self._request.seen, np.ascontiguousarray(estimate), weights, free)
        return Choice(weights, free)


def _by_merit(seen: Seen, estimate: Floats, weights: Floats, free: Floats) -> None:
    share_by_merit(seen, estimate, weights, free)


@cache
def compiled_by_merit() -> Callable[[Seen, Floats, Floats, Floats], None]:
    request = example_request()
    example = request.seen, request.weights, request.weights, request.free
    compiled: Callable[..., None] = compiled_for(entry_point(_by_merit, is_brief=True), *example)
    return compiled
