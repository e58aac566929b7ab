"""The environment's side of a round."""

from enum import IntEnum

import numpy as np

from bfray.bandit.random import random_bits, uniform
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.random import beta
from bfray.engines.compiled.records import Row, Rows, record

THRESHOLD_SCALE = 2.0**53


class RewardKind(IntEnum):
    """The distribution of a reward. Checkpoints hold these numbers."""

    BERNOULLI = 0
    BETA = 1
    RESAMPLED = 2


WORLD_FIELDS = {"stream": "u8", "rewards": "u1", "concentration": "f8"}
TRUTH = record(
    threshold="u8",  # the arm's mean, times THRESHOLD_SCALE
    group="u4",
    log_size="u4",  # of its logged rewards
    log_start="i8",
    mean="f8",
    fair_share="f8",
)


@hot
def draw_reward(world: Row, truth: Row, logged: Rows) -> float:
    if world.rewards == RewardKind.BERNOULLI:
        return float(np.int64(random_bits(world) >> np.uint64(11) < truth.threshold))
    if world.rewards == RewardKind.BETA:
        return _beta_reward(world, truth.mean)
    return float(logged[truth.log_start + int(uniform(world) * truth.log_size)])


@cold
def _beta_reward(world: Row, mean: float) -> float:
    if mean < 1e-200 or mean >= 1:
        return mean
    return beta(world, mean * world.concentration, (1 - mean) * world.concentration)
