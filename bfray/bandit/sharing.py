"""From an estimate x of the means to the policy π_g(x), the value R_g(x) and a choice."""

import numpy as np

from bfray.bandit.arrays import for_each_arm, group_sums, group_tops, merits
from bfray.bandit.seen import Choice, Seen
from bfray.common.arrays import Floats

TIE = 1e-13  # closer values differ by rounding alone
LEAST_MERIT = 1e-290  # so that a group whose merits are all 0 is shared equally


def by_merit(seen: Seen, estimate: Floats) -> Choice:
    """Share each group by the merit of its arms' estimated means; free rounds go to the best."""
    weights = merit_weights(seen, estimate)
    return Choice(weights, best_group(group_values(seen, weights, estimate)))


def merit_weights(seen: Seen, means: Floats) -> Floats:
    """In proportion to π_g(x) within each group."""
    weights: Floats = merits(seen, means, group_tops(seen, means)) + LEAST_MERIT * seen.present
    return weights


def group_values(seen: Seen, weights: Floats, means: Floats) -> Floats:
    """R_g, the mean reward of a round that is shared by `weights`; below 0 for an absent group."""
    weights = weights * seen.weights
    totals = group_sums(seen, weights)
    is_absent = totals == 0
    values: Floats = (group_sums(seen, weights * means) - is_absent) / (totals + is_absent)
    return values


def best_group(values: Floats) -> Floats:
    """1 for each group with the highest value, and 0 for the others."""
    is_best: Floats = (values >= values.max() - TIE) * 1.0
    return is_best


def most_valuable_corner(seen: Seen, lower: Floats, upper: Floats) -> Floats:
    """The x in a box with the highest R_g(x), for an increasing, log-concave merit.

    Dinkelbach's method: for a guess λ, each arm takes the end with the larger f(x)(x − λ). The
    guess only rises, so an arm that has moved to its lower end stays there.
    """
    tops = group_tops(seen, upper)
    at_lower = merits(seen, lower, tops)
    at_upper = merits(seen, upper, tops)
    corner = upper.copy()
    has_moved = True
    while has_moved:
        guess = for_each_arm(seen, group_values(seen, merit_weights(seen, corner), corner))
        has_moved = False
        for i in range(len(corner)):
            is_better = at_lower[i] * (lower[i] - guess[i]) > at_upper[i] * (upper[i] - guess[i])
            if is_better and lower[i] < corner[i] < guess[i] - TIE:
                corner[i] = lower[i]
                has_moved = True
    return corner


def as_one_group(seen: Seen) -> Seen:
    """For a policy that knows nothing of groups."""
    group = np.zeros(len(seen.group), np.int64)
    starts = np.zeros(2, np.int64)
    starts[1] = len(group)
    return Seen(
        counts=seen.counts,
        totals=seen.totals,
        pulls=seen.pulls,
        group=group,
        present=seen.present,
        t=seen.t,
        rng=seen.rng,
        owed=starts[:1],
        free=seen.free,
        starts=starts,
        merit=seen.merit,
        squares=seen.squares,
        weights=seen.weights,
        features=seen.features,
    )


def across_groups(seen: Seen, weights: Floats) -> Choice:
    """Share the free rounds by weights that compare across groups."""
    return Choice(weights, group_sums(seen, weights * seen.weights))
