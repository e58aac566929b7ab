"""What a user's world, metric or class policy is given and must provide."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import numpy as np

from bfray.common.arrays import Booleans, Floats, Integers


class World(NamedTuple):
    """All that a world function knows when it is called. It must not change any of it.

    Arms are numbered group after group.

    t: The rounds played so far, which is 0 in the first call.
    means: Each arm's mean until now. In the first call they are all 0.
    present: Whether each arm was present until now.
    pulls: How often each arm was chosen. With slots, its exposure.
    totals: The sum of each arm's rewards, whether or not they have reached the policy.
    group: The number of each arm's group.
    starts: Each group's first arm, and then the number of arms.
    rng: A NumPy generator that depends on the seed alone. Use no other source of randomness.
    """

    t: int
    means: Floats
    present: Booleans
    pulls: Floats
    totals: Floats
    group: Integers
    starts: Integers
    rng: np.random.Generator


class Arms(NamedTuple):
    """What a world function returns if it has more to say than the means.

    means: Each arm's mean, from 0 to 1.
    present: Whether each arm can be chosen until the next call. None means that all can.
    features: A row of numbers for each arm, which policies see. None keeps the earlier ones.
    """

    means: Any
    present: Any = None
    features: Any = None


class RunState(NamedTuple):
    """A run at a recorded round, as a metric is given it. The metric must not change any of it.

    Arms are numbered group after group.

    t: The rounds played so far.
    pulls: How often each arm was chosen. With slots, how many it filled.
    totals: The sum of each arm's rewards, whether or not they have reached the policy.
    exposure: The attention that each arm got. Without slots, this equals its pulls.
    means: Each arm's true mean in round t.
    fair_share: The share of its group's rounds that merit earned each arm in round t.
    present: Whether each arm was present in round t.
    group: The number of each arm's group.
    starts: Each group's first arm, and then the number of arms.
    """

    t: int
    pulls: Floats
    totals: Floats
    exposure: Floats
    means: Floats
    fair_share: Floats
    present: Booleans
    group: Integers
    starts: Integers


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
        """Learn from the `reward`, from 0 to 1, of the `arm` that was just pulled."""
        ...
