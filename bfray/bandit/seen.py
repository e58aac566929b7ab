"""What a policy function is given, and what it returns."""

from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.merits import Booleans, Floats, Integers


class Seen(NamedTuple):
    """All that a policy knows at the start of a batch. Read-only. Arms go group after group."""

    # For each arm.
    counts: Floats  # rewards taken in, after any forgetting
    totals: Floats  # their sum
    pulls: Floats  # times chosen, answered or not
    group: Integers
    present: Booleans

    t: int  # rounds played so far
    rng: np.random.Generator  # seeded by the run; use no other source of randomness
    owed: Integers  # this batch's rounds that are due to each group
    free: int  # its other rounds
    starts: Integers  # each group's first arm, and then the number of arms
    merit: Any  # merits of an array of means, up to a common factor


class Choice(NamedTuple):
    """Weights are 0 or more, and need not add up to 1."""

    weights: Floats  # for each arm, to share its group's rounds
    free: Floats  # for each group, to share the free rounds
