"""The rewards that each cell pays, and the doubt that thin data leaves about them."""

from typing import NamedTuple

import numpy as np

from bfray.common.arrays import Floats, Integers


class Outcomes(NamedTuple):
    """Each cell's distinct rewards, cell after cell."""

    starts: Integers  # each cell's first, and then their number
    values: Floats
    weights: Floats


def tally_outcomes(rewards: Floats, counts: Integers) -> Outcomes:
    """From each cell's `counts` rewards, which are sorted."""
    firsts = np.append(0, np.cumsum(counts))
    is_new = np.append(True, rewards[1:] != rewards[:-1])
    is_new[firsts[:-1][counts > 0]] = True
    places = np.flatnonzero(is_new)
    weights = np.diff(places, append=len(rewards)).astype(np.float64)
    return Outcomes(places.searchsorted(firsts), rewards[places], weights)


def posterior_means(means: Floats, trials: Floats, rng: np.random.Generator) -> Floats:
    """A draw from each cell's Beta(1 + successes, 1 + failures). An empty cell stays NaN."""
    successes = np.nan_to_num(means) * trials
    return rng.beta(1 + successes, 1 + np.abs(trials - successes)) + 0 * means


def posterior_outcomes(outcomes: Outcomes, rng: np.random.Generator) -> Outcomes:
    """The same for any rewards: Dirichlet weights, with one imagined 0 and one imagined 1."""
    is_filled = np.diff(outcomes.starts) > 0
    ends = np.repeat(outcomes.starts[1:][is_filled], 2)
    values = np.insert(outcomes.values, ends, np.tile([0.0, 1.0], len(ends) // 2))
    starts = outcomes.starts + 2 * np.append(0, np.cumsum(is_filled))
    return Outcomes(starts, values, rng.gamma(np.insert(outcomes.weights, ends, 1.0)))


def cell_sums(outcomes: Outcomes, terms: Floats) -> Floats:
    """NaN for an empty cell."""
    sums = np.full(len(outcomes.starts) - 1, np.nan)
    is_filled = np.diff(outcomes.starts) > 0
    sums[is_filled] = np.add.reduceat(terms, outcomes.starts[:-1][is_filled])
    return sums


def cell_moments(outcomes: Outcomes, power: int) -> Floats:
    weighted = cell_sums(outcomes, outcomes.weights * outcomes.values**power)
    return weighted / cell_sums(outcomes, outcomes.weights)
