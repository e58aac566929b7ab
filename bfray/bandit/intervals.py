"""Confidence intervals for the arms' means, and the optimistic point within them."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bfray.bandit.seen import Seen
from bfray.bandit.sharing import most_valuable_corner
from bfray.common.arrays import Floats

CONFIDENCES = ("paper", "authors", "kl")


class Interval(IntEnum):
    """The values of the setting `confidence`, in the order of `CONFIDENCES`."""

    PAPER = 0
    AUTHORS = 1
    KL = 2


_NEARLY_NONE = 1e-12  # rewards, which leaves an untried arm all of the range


class Confidence(NamedTuple):
    """The settings `delta`, `confidence`, `optimism` and `mean_range`."""

    delta: float = 0.01
    kind: int = Interval.PAPER.value
    is_exact: bool = False
    low: float = 0.0
    high: float = 1.0


def confidence_box(seen: Seen, confidence: Confidence, rounds: Floats) -> tuple[Floats, Floats]:
    """Each arm's lower and upper end. `rounds` has each group's N_g."""
    lower, upper = np.empty(len(seen.counts)), np.empty(len(seen.counts))
    for g in range(len(rounds)):
        first, end = seen.starts[g], seen.starts[g + 1]
        log = math.log(4 * max(rounds[g], 1.0) * (end - first))
        # The authors' notebook divides by δ outside the logarithm, and the paper inside it.
        is_outside = confidence.kind == Interval.AUTHORS
        log = log / confidence.delta if is_outside else log - math.log(confidence.delta)
        for i in range(first, end):
            inverse = 1 / max(seen.counts[i], _NEARLY_NONE)
            mean = seen.totals[i] * inverse
            level = log * inverse
            if confidence.kind == Interval.KL:
                low, high = 1 - kl_upper(1 - mean, level), kl_upper(mean, level)
            else:
                radius = math.sqrt(2 * level)
                low, high = mean - radius, mean + radius
            lower[i] = min(max(low, confidence.low), confidence.high)
            upper[i] = min(max(high, confidence.low), confidence.high)
    return lower, upper


def optimistic_means(seen: Seen, confidence: Confidence, lower: Floats, upper: Floats) -> Floats:
    return most_valuable_corner(seen, lower, upper) if confidence.is_exact else upper


def kl_upper(mean: float, level: float) -> float:
    """The largest q with KL(mean, q) ≤ level.

    KL is convex in q, so Newton's method descends to it from any upper bound.
    """
    if mean >= 1:
        return 1.0
    if mean <= 0:
        return -math.expm1(-level)
    rest = 1 - mean
    q = min(
        mean + math.sqrt(level / 2),
        mean + level + math.sqrt(level * (level + 2 * mean)),
        1 - rest * math.exp((mean * math.log(mean) - level) / rest),
    )
    for _ in range(60):
        if q >= 1 or q <= mean:
            break
        gap = q - mean
        excess = -mean * math.log1p(gap / mean) - rest * math.log1p(-gap / rest) - level
        step = excess * q * (1 - q) / gap
        q -= step
        if step < 1e-8 * min(gap, 1 - q):  # the next step would be below rounding
            break
    return q
