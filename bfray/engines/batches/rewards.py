"""The sum of an arm's rewards over a stretch."""

from typing import NamedTuple

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.random import uniform
from bfray.bandit.samplers import binomial
from bfray.bandit.worlds.outcomes import cell_moments
from bfray.bandit.worlds.world import World
from bfray.common.arrays import Floats, Integers
from bfray.engines.compiled.compiler import cold, compile_as_written, hot
from bfray.engines.compiled.random import beta
from bfray.engines.compiled.records import Row

_FEW = 32  # pulls, or distinct rewards, up to which a sum is drawn exactly


compile_as_written(binomial)


class Earnings(NamedTuple):
    """Each arm's, in the last stretch."""

    pulls: Floats
    exposures: Floats  # the same array, unless there are slots
    totals: Floats
    squares: Floats


class Payout(NamedTuple):
    """Rewards are 0 or 1 unless there is a concentration or there are values."""

    concentration: float  # of Beta rewards
    starts: Integers  # see `Outcomes`
    values: Floats
    weight_before: Floats  # each value, and then the total
    variances: Floats  # of each cell


def new_payout(environment: Environment, seed: int) -> Payout:
    if environment.rewards != "resampled":
        concentration = environment.concentration if environment.rewards == "beta" else 0
        return Payout(float(concentration or 0), np.empty(0, np.int64), *[np.empty(0)] * 3)
    outcomes = environment.outcomes_for(seed)
    variances = cell_moments(outcomes, 2) - cell_moments(outcomes, 1) ** 2
    before = np.append(0, np.cumsum(outcomes.weights))
    return Payout(0.0, outcomes.starts.astype(np.int64), outcomes.values, before, variances)


@hot
def is_binary(payout: Payout) -> bool:
    return payout.concentration == 0 and len(payout.values) == 0


@cold
def draw_rewards(owner: Row, payout: Payout, world: World, earnings: Earnings, ease: float) -> None:
    """Ease and attention multiply the chance of a reward of 1, and any other reward itself."""
    for i in range(len(earnings.pulls)):
        pulls, mean, total, square = earnings.pulls[i], world.means[i], 0.0, 0.0
        if pulls:
            factor = ease * earnings.exposures[i] / pulls
            if is_binary(payout):
                total = square = binomial(owner, pulls, mean * factor)
            else:
                if payout.concentration:
                    total, square = _beta_sums(owner, pulls, mean, payout.concentration)
                else:
                    total, square = _logged_sums(owner, pulls, mean, payout, world.cells[i])
                # A square counts by its attention just once, as its reward does.
                total, square = total * factor, square * factor * ease
        earnings.totals[i], earnings.squares[i] = total, square


@cold
def _beta_sums(owner: Row, pulls: float, mean: float, concentration: float) -> tuple[float, float]:
    """Of the rewards, and of their squares."""
    if pulls > _FEW:
        total = pulls * _beta_about(owner, mean, (concentration + 1) * pulls - 1)
        return total, _expected_square(pulls, total, mean * (1 - mean) / (concentration + 1))
    total = square = 0.0
    for _ in range(int(pulls)):
        reward = _beta_about(owner, mean, concentration)
        total, square = total + reward, square + reward * reward
    return total, square


@hot
def _expected_square(pulls: float, total: float, variance: float) -> float:
    return min(total * total / pulls + (pulls - 1) * variance, total)


@hot
def _beta_about(owner: Row, mean: float, concentration: float) -> float:
    """With this mean, and the variance mean (1 − mean) / (concentration + 1)."""
    if mean < 1e-200 or mean >= 1:
        return mean
    return beta(owner, mean * concentration, (1 - mean) * concentration)


@cold
def _logged_sums(
    owner: Row, pulls: float, mean: float, payout: Payout, cell: int
) -> tuple[float, float]:
    first, end, before = payout.starts[cell], payout.starts[cell + 1], payout.weight_before
    values, total, square = payout.values, 0.0, 0.0
    if end - first <= _FEW:
        for j in range(first, end):
            chance = (before[j + 1] - before[j]) / (before[end] - before[j]) if j < end - 1 else 1.0
            count = binomial(owner, pulls, chance)
            total, square = total + count * values[j], square + count * values[j] * values[j]
            pulls -= count
    elif pulls > _FEW:
        concentration = pulls * mean * (1 - mean) / max(payout.variances[cell], 1e-30) - 1
        total = pulls * _beta_about(owner, mean, concentration)
        square = _expected_square(pulls, total, payout.variances[cell])
    else:
        for _ in range(int(pulls)):
            spot = before[first] + uniform(owner) * (before[end] - before[first])
            low, high = first, end
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (middle, high) if before[middle] <= spot else (low, middle)
            total, square = total + values[low], square + values[low] * values[low]
    return total, square
