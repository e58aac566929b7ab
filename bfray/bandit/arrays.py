"""Whole-array steps that Numba cannot compile as NumPy writes them.

`engines/compiled/loops.py` has each as a loop, and the contract tests hold the two together.
"""

import numpy as np

from bfray.bandit.merits import MeritFamily, merit_formula
from bfray.bandit.seen import Seen
from bfray.common.arrays import Floats


def group_sums(seen: Seen, values: Floats) -> Floats:
    return np.add.reduceat(values, seen.starts[:-1])


def group_tops(seen: Seen, values: Floats) -> Floats:
    """The largest of each group's present arms' values, which are 0 or more."""
    return np.maximum.reduceat(values * seen.present, seen.starts[:-1])


def for_each_arm(seen: Seen, of_groups: Floats) -> Floats:
    return of_groups.take(seen.group)


def merits(seen: Seen, means: Floats, tops: Floats) -> Floats:
    """f of each mean up to its group's top, times a factor for the group; 0 for an absent arm."""
    merit = seen.merit
    if merit.family == MeritFamily.CUSTOM:
        result = np.zeros(len(means))
        result[seen.present] = merit(means[seen.present])
        return result
    top = tops.take(seen.group)
    result = merit_formula(merit.family, merit.parameter, np.minimum(means, top), top)
    return np.where(seen.present, result, 0.0)


def beta_draws(seen: Seen, a: Floats, b: Floats) -> Floats:
    return seen.rng.beta(a, b)


def scatter_sums(seen: Seen, means: Floats) -> tuple[Floats, Floats, Floats]:
    """For each group: Σ N (mean − the group's)², Σ N², and the number of arms with rewards."""
    leads = seen.totals - seen.counts * for_each_arm(seen, means)
    terms = leads**2 / (seen.counts + 1e-100), seen.counts**2, np.minimum(seen.counts, 1.0)
    return group_sums(seen, terms[0]), group_sums(seen, terms[1]), group_sums(seen, terms[2])


def weighted_sums(rows: Floats, weights: Floats) -> Floats:
    """Of each row. A matrix product would round differently with each machine's BLAS."""
    return np.asarray((rows * weights).sum(axis=1))


def set_row(table: Floats, row: int, values: Floats) -> None:
    table[row, : len(values)] = values
