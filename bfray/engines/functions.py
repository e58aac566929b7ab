"""Calling a policy function from Python, and saying what is wrong with its answer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.intervals import CONFIDENCES, Confidence
from bfray.bandit.merits import Merit
from bfray.bandit.policies import POLICIES
from bfray.bandit.seen import Choice, Known, Seen, seen_of
from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.common.numbers import shown
from bfray.engines.own_code import function as own_code
from bfray.engines.own_code.function import OwnFunction
from bfray.engines.settings import Settings
from bfray.plugins.merit import UserMerit, load_merit
from bfray.plugins.toolkit import SeenMerit

_IF_NOT_FINITE = "An arm may have no rewards yet, so do not divide by its count."
_IF_NEGATIVE = (
    "A negative estimate, which normal rewards can give, has a negative merit. Cut it off with "
    'np.clip(estimate, 0, 1), or use a merit such as "exp(4)".'
)


class Parameters(NamedTuple):
    """What a built-in policy's function may take after `seen`, by these names."""

    confidence: Confidence
    mean_range: tuple[float, float]
    horizon: float
    means: Floats | None
    priors: Floats  # see `group_priors`; empty unless they were worked out beforehand


def parameters_for(
    settings: Settings, merit: Merit | UserMerit, means: Floats | None = None
) -> Parameters:
    low, high = settings.mean_range or (0.0, 1.0)
    is_exact = settings.optimism == "exact"
    if is_exact and isinstance(merit, UserMerit):
        merit.check_fits_exact_optimism(low, high)
    kind = CONFIDENCES.index(settings.confidence or "paper")
    confidence = Confidence(settings.delta or 0.5, kind, is_exact, low, high)
    return Parameters(confidence, (low, high), float(settings.horizon), means, np.zeros((0, 0)))


def merit_of(settings: Settings) -> Merit | UserMerit:
    return load_merit(settings.merit, settings.merit_code)


def read_only(known: Known) -> Known:
    """Give views, which follow the arrays."""
    return Known._make(map(own_code.read_only, known))


class PolicyFunction:
    """A built-in policy or a user's, as plain Python. Only the oracle needs `means`.

    `arms` and `groups` are how many there are, for a policy that remembers something of each.
    """

    def __init__(
        self,
        settings: Settings,
        merit: Merit | UserMerit,
        means: Floats | None = None,
        arms: int = 0,
        groups: int = 0,
    ) -> None:
        self._name = settings.policy
        self.own: OwnFunction | None = None
        self.merit: Any = merit
        self._call: Callable[[Seen], Any]
        offered = parameters_for(settings, merit, means)
        if settings.policy_code:
            self.own = OwnFunction(settings.policy_code, "seen", arms, groups)
            self.merit = SeenMerit(merit)
        else:
            recipe = POLICIES[settings.policy]
            parameters = {name: getattr(offered, name) for name in recipe.parameters}
            self._call = partial(recipe.function, **parameters)

    def seen(self, known: Known, t: int, rng: np.random.Generator, free: int) -> Seen:
        return seen_of(known, t, rng, free, self.merit)

    def ask(self, seen: Seen) -> Choice:
        """Give arrays of the right shapes, whose values are still to be checked."""
        try:
            answer = self.own.call(seen) if self.own else self._call(seen)
        except Exception as error:
            raise (self.own.explained(error, seen.t) if self.own else error) from None
        if not isinstance(answer, tuple) or len(answer) != 2:
            fix = "Return bfray.Choice(weights, free), or bfray.by_merit(seen, estimate)"
            raise self._wrong(seen, f"a value of the type {type(answer).__name__}", fix)
        return Choice(
            self._shaped(seen, answer[0], "weights", seen.group.shape, "arm"),
            self._shaped(seen, answer[1], "free", seen.owed.shape, "group"),
        )

    def check(self, seen: Seen, choice: Choice) -> None:
        for name, unit, values in (
            ("weights", "arm", choice.weights),
            ("free", "group", choice.free),
        ):
            is_valid = (values >= 0) & (values < np.inf)
            if not is_valid.all():
                value = values[place := int(is_valid.argmin())]
                kind = "NaN" if np.isnan(value) else "negative" if value < 0 else "infinite"
                hint = _IF_NEGATIVE if kind == "negative" else _IF_NOT_FINITE
                what = f"{name}[{place}] = {value}: the weight of {unit} {place} is {kind}"
                raise self._wrong(seen, what, f"Every weight must be finite and 0 or more. {hint}")
        if seen.free and not choice.free.any():
            raise self._wrong(seen, "`free` weights that are all zero", "Give some group one")
        is_present = np.logical_or.reduceat(seen.present, seen.starts[:-1])
        gets_rounds = (seen.owed > 0) | ((choice.free > 0) & is_present & (seen.free > 0))
        is_stuck = gets_rounds & (np.maximum.reduceat(choice.weights, seen.starts[:-1]) == 0)
        if is_stuck.any():
            what = f"weights that are all zero in group {is_stuck.argmax()}, which gets rounds"
            raise self._wrong(seen, what, "Give one of its arms a weight above 0")

    def _shaped(
        self, seen: Seen, values: object, name: str, shape: tuple[int, ...], unit: str
    ) -> Floats:
        try:
            array = np.asarray(values, np.float64)
            if array.shape == shape:
                return array
            what = f"`{name}` of shape {array.shape}"
        except (TypeError, ValueError):
            what = f"{shown(values)} as `{name}`"
        raise self._wrong(seen, what, f"It needs shape {shape}: one number for each {unit}")

    def _wrong(self, seen: Seen, what: str, fix: str) -> InputError:
        if self.own:
            return self.own.wrong(seen.t, what, fix)
        return InputError(f"{self._name}, after {seen.t:,} rounds, returned {what}")
