"""Draws from Beta, gamma and normal distributions, for compiled code."""

import math

from bfray.bandit.random import uniform
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.records import Row


@cold
def beta(owner: Row, a: float, b: float) -> float:
    """A draw from Beta(a, b)."""
    if a >= 1 and b >= 1:
        first = gamma(owner, a)
        return first / (first + gamma(owner, b))
    # Gamma(a) is Gamma(a + 1) · U^(1/a), which underflows unless kept as a logarithm.
    log_ratio = math.log(gamma(owner, b + 1) / gamma(owner, a + 1))
    log_ratio += math.log1p(-uniform(owner)) / b - math.log1p(-uniform(owner)) / a
    return 1 / (1 + math.exp(min(log_ratio, 700.0)))


@cold
def gamma(owner: Row, shape: float) -> float:
    """Marsaglia and Tsang's method (2000), for a shape of at least 1."""
    shifted = shape - 1 / 3
    spread = 1 / math.sqrt(9 * shifted)
    while True:
        draw = normal(owner)
        cube = (1 + spread * draw) ** 3
        if cube <= 0:
            continue
        chance = 1 - uniform(owner)
        square = draw * draw
        if chance < 1 - 0.0331 * square * square:
            return shifted * cube
        if math.log(chance) < square / 2 + shifted * (1 - cube + math.log(cube)):
            return shifted * cube


@hot
def normal(owner: Row) -> float:
    while True:
        x, y = 2 * uniform(owner) - 1, 2 * uniform(owner) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)
