"""Binomial and multinomial draws, exact for any count up to the limit on rounds."""

import math

import numpy as np

from bfray.bandit.random import HasStream, uniform
from bfray.common.arrays import Floats

_REJECTION_FROM = 10  # expected successes
_STIRLING_TAILS = np.array(
    [
        math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - math.log(2 * math.pi) / 2
        for k in range(30)
    ]
)


def binomial(owner: HasStream, trials: float, chance: float) -> float:
    rarer = min(chance, 1 - chance)
    if trials <= 0 or rarer <= 0:
        count = 0.0
    elif trials * rarer < _REJECTION_FROM:
        count = _by_inversion(owner, trials, rarer)
    else:
        count = _by_rejection(owner, trials, rarer)
    return count if chance <= 0.5 else trials - count


def condition(chances: Floats, conditional: Floats, first: int, end: int) -> None:
    """Each one's chance given that no earlier one came up, which is exactly 1 for the last."""
    rest = 0.0
    for i in range(end - 1, first - 1, -1):
        rest += chances[i]
        conditional[i] = chances[i] / rest if rest > 0 else 0.0


def multinomial(
    owner: HasStream, trials: float, conditional: Floats, counts: Floats, first: int, end: int
) -> None:
    for i in range(first, end):
        counts[i] = binomial(owner, trials, conditional[i]) if trials > 0 else 0.0
        trials -= counts[i]


def _by_inversion(owner: HasStream, n: float, p: float) -> float:
    u = uniform(owner)
    if u < 1 - n * p:  # under the chance of 0, so few pulls over many arms cost little
        return 0.0
    odds = p / (1 - p)
    mass = math.exp(n * math.log1p(-p))
    k = 0.0
    while u > mass > 1e-17 and k < n:
        u -= mass
        k += 1
        mass *= odds * (n - k + 1) / k
    return k


def _by_rejection(owner: HasStream, n: float, p: float) -> float:
    """BTRS: Hörmann, "The generation of binomial random variates", 1993."""
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, v = uniform(owner) - 0.5, uniform(owner)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + n * p + 0.5))
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return k
        if 0 <= k <= n:
            height = v * (2.83 + 5.1 / b) * deviation / (a / (edge * edge) + b)
            if _is_under_the_mass(math.log(height), n, p, k):
                return k


def _is_under_the_mass(log_height: float, n: float, p: float, k: float) -> bool:
    """Against ln P(k) − ln P(mode), written so that no digits are lost at n = 10^12."""
    mode = np.floor((n + 1) * p)
    gap = abs(k - mode)
    variance = n * p * (1 - p)
    if gap < variance / 2 - 1:  # the paper's bounds round the normal curve settle nearly all
        normal = -gap * gap / (2 * variance)
        margin = gap / variance * (((gap / 3 + 0.625) * gap + 1 / 6) / variance + 0.5)
        if abs(log_height - normal) > margin:
            return bool(log_height < normal)
    log_mass = (n - mode + 0.5) * math.log1p((k - mode) / (n - k + 1))
    log_mass += (mode + 0.5) * math.log1p((mode - k) / (k + 1))
    log_mass += (k - mode) * math.log(p * (n - k + 1) / ((1 - p) * (k + 1)))
    return bool(log_height <= log_mass + _tail(mode) + _tail(n - mode) - _tail(k) - _tail(n - k))


def _tail(k: float) -> float:
    """What Stirling's formula leaves out of ln k!."""
    if k < len(_STIRLING_TAILS):
        return float(_STIRLING_TAILS[int(k)])
    inverse = 1 / (k + 1)
    return (1 / 12 - (1 / 360 - inverse * inverse / 1260) * inverse * inverse) * inverse
