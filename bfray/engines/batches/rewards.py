"""The sum of an arm's rewards over a stretch."""

from typing import NamedTuple

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.merits import Floats, Integers
from bfray.bandit.worlds.outcomes import cell_moments
from bfray.bandit.worlds.world import World
from bfray.engines.batches.samplers import binomial
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.random import beta, uniform
from bfray.engines.compiled.records import Row

_FEW = 32  # pulls, or distinct rewards, up to which a sum is drawn exactly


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
def draw_rewards(owner: Row, payout: Payout, world: World, pulls: Floats, earned: Floats) -> None:
    for i in range(len(pulls)):
        if pulls[i] == 0:
            earned[i] = 0.0
        elif is_binary(payout):
            earned[i] = binomial(owner, pulls[i], world.means[i])
        elif payout.concentration:
            earned[i] = _beta_sum(owner, pulls[i], world.means[i], payout.concentration)
        else:
            earned[i] = _logged_sum(owner, pulls[i], world.means[i], payout, world.cells[i])


@cold
def _beta_sum(owner: Row, pulls: float, mean: float, concentration: float) -> float:
    if pulls > _FEW:
        return pulls * _beta_about(owner, mean, (concentration + 1) * pulls - 1)
    total = 0.0
    for _ in range(int(pulls)):
        total += _beta_about(owner, mean, concentration)
    return total


@hot
def _beta_about(owner: Row, mean: float, concentration: float) -> float:
    """With this mean, and the variance mean (1 − mean) / (concentration + 1)."""
    if mean < 1e-200 or mean >= 1:
        return mean
    return beta(owner, mean * concentration, (1 - mean) * concentration)


@cold
def _logged_sum(owner: Row, pulls: float, mean: float, payout: Payout, cell: int) -> float:
    first, end, before = payout.starts[cell], payout.starts[cell + 1], payout.weight_before
    total = 0.0
    if end - first <= _FEW:
        for j in range(first, end - 1):
            count = binomial(owner, pulls, (before[j + 1] - before[j]) / (before[end] - before[j]))
            total, pulls = total + count * payout.values[j], pulls - count
        return float(total + pulls * payout.values[end - 1])
    if pulls > _FEW:
        concentration = pulls * mean * (1 - mean) / max(payout.variances[cell], 1e-30) - 1
        return pulls * _beta_about(owner, mean, concentration)
    for _ in range(int(pulls)):
        spot, low, high = before[first] + uniform(owner) * (before[end] - before[first]), first, end
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if before[middle] <= spot else (low, middle)
        total += payout.values[low]
    return total
