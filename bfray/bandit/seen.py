"""What a policy function is given, and what it returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from bfray.common.arrays import Booleans, Floats, Integers


class ArmRow(IntEnum):
    """The rows of `Known.records`. The first three are sums over an arm's rewards."""

    COUNT = 0
    TOTAL = 1
    SQUARE = 2
    PULLS = 3
    WEIGHT = 4


REWARD_ROWS = ArmRow.SQUARE + 1
RECORD_ROWS = len(ArmRow)


class Seen(NamedTuple):
    """All that a policy function knows when it is asked. It must not change any of it.

    Arms are numbered group after group. These arrays have one value for each arm:

    counts: How many rewards it has had, after any forgetting. With slots or kinds of work, each
        reward counts by its attention and its ease, so that `totals / counts` is the arm's mean.
    totals: The sum of those rewards.
    squares: The sum of their squares, less the spread that slots and kinds explain.
    pulls: How often it was chosen, answered or not. With slots, its exposure.
    weights: The weight that it was given by hand. The scheduler multiplies your shares by it.
    group: The number of its group.
    present: Whether it can be chosen.

    The other fields are:

    t: The rounds played so far.
    rng: A NumPy generator, seeded by the run. Use no other source of randomness.
    owed: For each group, the rounds of this batch that its floor is due.
    free: The number of other rounds in this batch.
    starts: Each group's first arm, and then the number of arms.
    merit: The merit function. It takes an array of means, and is right up to a common factor.
    features: A row of numbers for each arm, if your own world gave them, and otherwise None.
    """

    counts: Floats
    totals: Floats
    pulls: Floats
    group: Integers
    present: Booleans
    t: int
    rng: np.random.Generator
    owed: Integers
    free: int
    starts: Integers
    merit: Any
    squares: Any = None
    weights: Any = 1.0
    features: Any = None


class Choice(NamedTuple):
    """What a policy function returns. The numbers are 0 or more, and need not add up to 1.

    weights: For each arm, its claim on the rounds that its group gets.
    free: For each group, its claim on the rounds that no floor is due.
    """

    weights: Floats
    free: Floats


class Known(NamedTuple):
    """The arrays behind a `Seen`. They may be longer than the number of arms."""

    records: Floats  # a column for each arm
    group: Integers
    present: Booleans
    owed: Integers
    starts: Integers


def new_known(group: Integers, groups: int) -> Known:
    """Make the arrays for arms that have had no rewards yet. `group` must be in order."""
    records = np.zeros((RECORD_ROWS, len(group)))
    records[ArmRow.WEIGHT] = 1.0
    starts = group.searchsorted(np.arange(groups + 1))
    return Known(records, group, np.ones(len(group), np.bool_), np.zeros(groups, np.int64), starts)


def seen_of(known: Known, t: int, rng: np.random.Generator, free: int, merit: Any) -> Seen:
    arms = known.starts[-1]
    records = known.records
    return Seen(
        counts=records[ArmRow.COUNT, :arms],
        totals=records[ArmRow.TOTAL, :arms],
        pulls=records[ArmRow.PULLS, :arms],
        group=known.group[:arms],
        present=known.present[:arms],
        t=t,
        rng=rng,
        owed=known.owed,
        free=free,
        starts=known.starts,
        merit=merit,
        squares=records[ArmRow.SQUARE, :arms],
        weights=records[ArmRow.WEIGHT, :arms],
    )
