"""The sum of an arm's rewards over a stretch."""

import math
from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.random import uniform
from bfray.bandit.samplers import binomial
from bfray.bandit.worlds.outcomes import cell_moments
from bfray.bandit.worlds.world import WorldState
from bfray.common.arrays import Floats, Integers
from bfray.engines.compiled.compiler import cold, compile_as_written, hot
from bfray.engines.compiled.random import beta, gamma, normal
from bfray.engines.compiled.records import Row

_FEW = 32  # pulls, or distinct rewards, up to which a sum is drawn exactly


compile_as_written(binomial)


class Earnings(NamedTuple):
    """This is what each arm got and earned in the last stretch."""

    pulls: Floats
    exposures: Floats  # the same array, unless there are slots
    totals: Floats
    squares: Floats


class Payout(NamedTuple):
    """Rewards are 0 or 1 unless there is a concentration, there is noise, or there are values."""

    # Arrays of no dimensions hold these two.
    concentration: float  # of Beta rewards
    noise: float  # of normal ones
    # These are for logged rewards. See `Outcomes`.
    starts: Integers
    values: Floats
    weight_before: Floats  # each value, and then the total
    variances: Floats  # of each cell


def new_payout(environment: Environment, seed: int) -> Payout:
    concentration: Any = np.array(environment.concentration or 0.0)
    noise: Any = np.array(environment.noise or 0.0)
    if environment.rewards != "resampled":
        return Payout(concentration, noise, np.empty(0, np.int64), *[np.empty(0)] * 3)
    outcomes = environment.outcomes_for(seed)
    return Payout(
        concentration=concentration,
        noise=noise,
        starts=outcomes.starts.astype(np.int64),
        values=outcomes.values,
        weight_before=np.append(0, np.cumsum(outcomes.weights)),
        variances=cell_moments(outcomes, 2) - cell_moments(outcomes, 1) ** 2,
    )


@hot
def draw_binary_reward(
    owner: Row, world: WorldState, earnings: Earnings, ease: float, i: int
) -> None:
    """Ease and attention multiply the chance of a reward of 1."""
    pulls = earnings.pulls[i]
    total = 0.0
    if pulls:
        total = binomial(owner, pulls, world.means[i] * (ease * earnings.exposures[i] / pulls))
    earnings.totals[i] = earnings.squares[i] = total


@hot
def draw_graded_reward(
    owner: Row, payout: Payout, world: WorldState, earnings: Earnings, ease: float, i: int
) -> None:
    """Ease and attention multiply the reward itself."""
    pulls = earnings.pulls[i]
    mean = world.means[i]
    if not pulls:
        earnings.totals[i] = earnings.squares[i] = 0.0
        return
    if payout.noise:
        total, square = _normal_sums(owner, pulls, mean, payout.noise)
    elif payout.concentration:
        total, square = _beta_sums(owner, pulls, mean, payout.concentration)
    else:
        total, square = _logged_sums(owner, pulls, mean, payout, world.cells[i])
    factor = ease * earnings.exposures[i] / pulls
    earnings.totals[i] = total * factor
    earnings.squares[i] = square * factor * ease  # Attention counts once, as in its reward.


@hot
def _normal_sums(owner: Row, pulls: float, mean: float, noise: float) -> tuple[float, float]:
    """Draw their sum, and their scatter about their own mean, which is χ² and independent of it."""
    total = pulls * mean + noise * math.sqrt(pulls) * normal(owner)
    scatter = 0.0
    if pulls > 2:
        scatter = 2 * gamma(owner, (pulls - 1) / 2)
    elif pulls == 2:
        scatter = normal(owner) ** 2
    return total, total * total / pulls + noise * noise * scatter


@cold
def _beta_sums(owner: Row, pulls: float, mean: float, concentration: float) -> tuple[float, float]:
    """Draw the sum of the rewards, and the sum of their squares."""
    if pulls > _FEW:
        total = pulls * _beta_about(owner, mean, (concentration + 1) * pulls - 1)
        return total, _expected_square(pulls, total, mean * (1 - mean) / (concentration + 1))
    total = square = 0.0
    for _ in range(int(pulls)):
        reward = _beta_about(owner, mean, concentration)
        total = total + reward
        square = square + reward * reward
    return total, square


@hot
def _expected_square(pulls: float, total: float, variance: float) -> float:
    return min(total * total / pulls + (pulls - 1) * variance, total)


@hot
def _beta_about(owner: Row, mean: float, concentration: float) -> float:
    """Draw with this mean, and the variance mean (1 − mean) / (concentration + 1)."""
    if mean < 1e-200 or mean >= 1:
        return mean
    return beta(owner, mean * concentration, (1 - mean) * concentration)


@cold
def _logged_sums(
    owner: Row, pulls: float, mean: float, payout: Payout, cell: int
) -> tuple[float, float]:
    first = payout.starts[cell]
    end = payout.starts[cell + 1]
    before = payout.weight_before
    values = payout.values
    total = 0.0
    square = 0.0
    if end - first <= _FEW:
        for j in range(first, end):
            chance = (before[j + 1] - before[j]) / (before[end] - before[j]) if j < end - 1 else 1.0
            count = binomial(owner, pulls, chance)
            total = total + count * values[j]
            square = square + count * values[j] * values[j]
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
            total = total + values[low]
            square = square + values[low] * values[low]
    return total, square
