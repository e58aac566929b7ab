"""What a user's policy is given and must provide."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Protocol

import numpy as np

from bfray.common.arrays import Floats


@dataclass(frozen=True)
class Problem:
    """All that a class policy may know before the first round.

    groups: The range of each group's arms. Arms are numbered across the groups.
    n_arms: The number of arms.
    horizon: The number of rounds in the run.
    beta: Each group's guaranteed share.
    merit: The merit function. It takes an array of means, and is right up to a common factor.
    rng: A NumPy generator, seeded by the run. Use no other source of randomness.
    """

    groups: tuple[range, ...]
    n_arms: int
    horizon: int
    beta: tuple[Fraction, ...]
    merit: Callable[[Floats], Floats]
    rng: np.random.Generator


class Policy(Protocol):
    """A class built as `MyPolicy(problem, **policy_params)`.

    With the attribute `floors = True`, bfray keeps the floors for it: in a round that a
    group is owed, `arms` holds that group's arms alone.
    """

    def select(self, t: int, arms: range) -> int | Sequence[float] | Floats:
        """For round `t`, one of `arms`; or a weight for each of them, to be drawn from."""
        ...

    def update(self, arm: int, reward: float) -> None:
        """Learn from the reward, in [0, 1], of the arm just pulled."""
        ...
