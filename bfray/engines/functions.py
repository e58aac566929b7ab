"""Calling a policy function from Python, and saying what is wrong with its answer."""

import traceback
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
from bfray.engines.settings import Settings
from bfray.plugins.merit import UserMerit, load_merit
from bfray.plugins.toolkit import SeenMerit

_WRITES = ("read-only", "can't set attribute", "'Seen' object")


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
    """Views, which follow the arrays."""
    views = Known._make(array.view() for array in known)
    for view in views:
        view.flags.writeable = False
    return views


class PolicyFunction:
    """A built-in policy or a user's, as plain Python. Only the oracle needs `means`."""

    def __init__(
        self, settings: Settings, merit: Merit | UserMerit, means: Floats | None = None
    ) -> None:
        self._name, code = settings.policy, settings.policy_code
        self._function: Callable[..., Any] = (
            partial(code.load(), **code.params) if code else POLICIES[settings.policy].function
        )
        offered = parameters_for(settings, merit, means)
        names = () if code else POLICIES[settings.policy].parameters
        self._parameters = [getattr(offered, name) for name in names]
        self._merit = SeenMerit(merit) if code else merit

    def seen(self, known: Known, t: int, rng: np.random.Generator, free: int) -> Seen:
        return seen_of(known, t, rng, free, self._merit)

    def ask(self, seen: Seen) -> Choice:
        """New arrays of the right shapes, whose values are still to be checked."""
        try:
            answer = self._function(seen, *self._parameters)
        except (ValueError, AttributeError, TypeError) as error:
            if not any(sign in str(error) for sign in _WRITES) or "no attribute" in str(error):
                raise
            frame = traceback.extract_tb(error.__traceback__)[:2][-1]
            raise InputError(
                f"{self._name} ({frame.filename}, line {frame.lineno}) writes to `seen`, or to "
                f"another read-only array: {frame.line}. Work on a copy, such as seen.counts.copy()"
            ) from None
        if not isinstance(answer, tuple) or len(answer) != 2:
            fix = "Return bfray.Choice(weights, free), or bfray.by_merit(seen, estimate)"
            raise self._wrong(seen, f"a {type(answer).__name__}", fix)
        return Choice(
            self._shaped(seen, answer[0], "weights", len(seen.group), "arm"),
            self._shaped(seen, answer[1], "free", len(seen.owed), "group"),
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
                hint = " An arm may have no rewards yet, so do not divide by its count." * (
                    kind != "negative"
                )
                what = f"{name}[{place}] = {value}: the weight of {unit} {place} is {kind}"
                raise self._wrong(seen, what, f"Every weight must be finite and 0 or more.{hint}")
        if seen.free and not choice.free.any():
            raise self._wrong(seen, "`free` weights that are all zero", "Give some group one")
        is_present = np.logical_or.reduceat(seen.present, seen.starts[:-1])
        gets_rounds = (seen.owed > 0) | ((choice.free > 0) & is_present & (seen.free > 0))
        is_stuck = gets_rounds & (np.maximum.reduceat(choice.weights, seen.starts[:-1]) == 0)
        if is_stuck.any():
            what = f"weights that are all zero in group {is_stuck.argmax()}, which gets rounds"
            raise self._wrong(seen, what, "Give one of its arms a weight above 0")

    def _shaped(self, seen: Seen, values: object, name: str, size: int, unit: str) -> Floats:
        try:
            array = np.array(values, np.float64)
            if array.shape == (size,):
                return array
            what = f"`{name}` of shape {array.shape}"
        except (TypeError, ValueError):
            what = f"{shown(values)} as `{name}`"
        raise self._wrong(seen, what, f"It needs shape ({size},): one number for each {unit}")

    def _wrong(self, seen: Seen, what: str, fix: str) -> InputError:
        code = getattr(getattr(self._function, "func", self._function), "__code__", None)
        place = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
        return InputError(
            f"{self._name}{place}, after {seen.t:,} rounds, returned {what}. {fix.rstrip('.')}"
        )
