"""Priors that are learned from each group's own rewards, in whatever unit those come.

A prior's *strength* is the number of imagined rewards, at the group's mean, that each arm gets.
"""

import math
from enum import IntEnum

import numpy as np

from bfray.bandit.arrays import group_sums, scatter_sums
from bfray.bandit.seen import Seen
from bfray.common.arrays import Floats


class PriorRow(IntEnum):
    """The rows of the priors, which have a column for each group."""

    MEAN = 0
    VARIANCE = 1
    WEAK = 2
    LEARNED = 3
    AVERAGE_COUNT = 4


PRIOR_ROWS = len(PriorRow)

_LEAST_SPREAD = 1e-12  # of the variance, as a part of the squared mean
_LEAST_SHAPE = 0.5
_FEW = 0.5  # of the rewards of its group's average arm, under which an arm counts as not known


def group_priors(seen: Seen) -> Floats:
    """Each group's mean and variance of one reward, and a weak and a learned strength.

    A group starts with two imagined rewards: a 0, and one of the usual size for a reward that is
    not 0. For rewards of 0 and 1 those are a failure and a success, as for `bf-mean`.
    """
    counts = group_sums(seen, seen.counts)
    totals = group_sums(seen, seen.totals)
    squares = group_sums(seen, seen.squares)
    scatter, count_squares, tried = scatter_sums(seen, totals / (counts + 1e-100))
    earned = squared = 0.0
    for g in range(len(counts)):
        earned = earned + totals[g]
        squared = squared + squares[g]
    unit = min(squared / earned, 1.0) if squared > 1e-200 else 1.0
    priors = np.empty((PRIOR_ROWS, len(counts)))
    for g in range(len(counts)):
        mean = min((totals[g] + unit) / (counts[g] + 2), 1 - 1e-15)
        variance = (squares[g] + unit * unit) / (counts[g] + 2) - mean * mean
        variance = min(max(variance, _LEAST_SPREAD * mean * mean), mean * (1 - mean))
        rarer = min(mean, 1 - mean)
        weak = learned = 1 + variance / (rarer * rarer)
        if counts[g] > 0:
            # What luck alone does not explain, kept above 0 by as much as it is uncertain.
            excess = scatter[g] / variance - (tried[g] - 1)
            doubt = 2 * max(tried[g] - 1, 1.0)
            excess = (excess + math.sqrt(excess * excess + doubt)) / 2
            learned = max((counts[g] - count_squares[g] / counts[g]) / excess - 1, weak)
        priors[PriorRow.MEAN, g] = mean
        priors[PriorRow.VARIANCE, g] = variance
        priors[PriorRow.WEAK, g] = weak
        priors[PriorRow.LEARNED, g] = learned
        priors[PriorRow.AVERAGE_COUNT, g] = counts[g] / (seen.starts[g + 1] - seen.starts[g])
    return priors


def shrunk_posterior(seen: Seen, priors: Floats, row: int) -> tuple[Floats, Floats]:
    """Each arm's Beta shapes, under the strength in `row`.

    Rewards that vary less than 0s and 1s would are worth more of those.
    """
    a, b = np.empty(len(seen.counts)), np.empty(len(seen.counts))
    for g in range(priors.shape[1]):
        mean = priors[PriorRow.MEAN, g]
        variance = priors[PriorRow.VARIANCE, g]
        weak = priors[PriorRow.WEAK, g]
        worth = mean * (1 - mean) / variance
        few = _FEW * priors[PriorRow.AVERAGE_COUNT, g]
        for i in range(seen.starts[g], seen.starts[g + 1]):
            count = seen.counts[i]
            total = seen.totals[i]
            strength = priors[row, g]
            if count < few and strength > weak:
                gap = total - count * mean
                lead = gap * gap / ((count + 1e-100) * variance)
                strength = _for_a_newcomer(count, lead, strength, weak)
            a[i] = max(worth * (total + strength * mean), _LEAST_SHAPE)
            b[i] = max(worth * (max(count - total, 0.0) + strength * (1 - mean)), _LEAST_SHAPE)
    return a, b


def _for_a_newcomer(count: float, lead: float, strong: float, weak: float) -> float:
    """That the known arms are alike says little about one that is not known.

    So it may be under either prior, and its own rewards decide which is likelier. `lead` is the
    square of its distance from the group's mean, in standard errors.
    """
    narrow = 1 + count / (strong + 1)
    wide = 1 + count / (weak + 1)
    odds = math.sqrt(wide / narrow) * math.exp(lead * (1 / wide - 1 / narrow) / 2)
    belief = (odds / (count + strong) + 1 / (count + weak)) / (odds + 1)
    return max(1 / belief - count, weak)
