"""What a user's policy calls. Unlike the compiled forms, these take lists, Series and any dtype."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bfray.bandit import sharing
from bfray.bandit.merits import Merit, MeritFamily, merit_formula
from bfray.bandit.seen import Choice, Seen
from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.plugins.merit import UserMerit

LARGEST_EXPONENT = 600  # of e, which leaves room to add merits up


def by_merit(seen: Seen, estimate: ArrayLike) -> Choice:
    """The usual answer of a policy function, from the `seen` that it was given.

    `estimate` has your estimate of each arm's mean. Each group is shared by the merits of those
    means, and the free rounds go to the group that would then earn most.
    """
    means = np.asarray(estimate, np.float64)
    if means.shape != seen.group.shape:
        raise ValueError(
            f"by_merit got an estimate of shape {means.shape}. It needs shape "
            f"{seen.group.shape}: one mean for each arm"
        )
    shortcut = getattr(seen.merit, "shortcut", None)
    return (shortcut and shortcut(seen, means)) or sharing.by_merit(seen, means)


class SeenMerit:
    """`seen.merit`: f of a mean or of an array, so that the results of two calls compare."""

    def __init__(self, merit: Merit | UserMerit) -> None:
        self.family = merit.family
        self.parameter = merit.parameter
        self._merit = merit
        # An engine may offer a compiled `by_merit`, which returns None where it does not apply.
        self.shortcut: Callable[[Seen, Floats], Choice | None] | None = None

    def __call__(self, means: ArrayLike) -> Any:
        array = np.asarray(means, np.float64)
        if isinstance(self._merit, UserMerit) or not array.size:
            return (self._merit(array.ravel()) if array.size else array).reshape(array.shape)[()]
        top = float(array.max())
        exponent = top if self.family == MeritFamily.EXP else math.log(top) if top > 0 else 0.0
        if (
            self.family not in (MeritFamily.EXP, MeritFamily.POWER)
            or abs(self.parameter * exponent) < LARGEST_EXPONENT
        ):
            top = 0.0  # no scaling
        elif not array.ndim:
            raise InputError(
                f"{self._merit.name} of {top:g} is past what a float holds. Give seen.merit all "
                "the means at once, and it scales them together"
            )
        return merit_formula(self.family, self.parameter, array, top)
