"""Each arm's chance of having the highest mean, from Beta posteriors.

With F_i an arm's distribution function and G their product, the chance is ∫ G d(ln F_i). The
range is cut into cells until none holds much of G, and each cell's part of G is shared by the
arms' growth in ln F_i. Drawing instead would miss the chances near 1/t that drive exploration.
"""

import math

import numpy as np

from bfray.common.arrays import Booleans, Floats

_MOST_POINTS = 40
_TOLERANCE = 0.05  # of a cell's growth in G, times its growth in ln G
_REACH = 8.5  # The table of ln Φ covers so many standard deviations on each side,
_STEPS = 64  # with so many steps to each.
_LOG_NORMAL = np.array(
    [
        math.log(math.erfc(-z / 2**0.5) / 2) if z < 0 else math.log1p(-math.erfc(z / 2**0.5) / 2)
        for z in np.arange(2 * _REACH * _STEPS + 2) / _STEPS - _REACH
    ]
)


def chances_of_best(a: Floats, b: Floats, present: Booleans) -> Floats:
    """Shapes are 1 or more. If no arm is present, every chance is 0."""
    centre, spread = _surest_leader(a, b, present)
    peaks = np.empty(len(a))
    for i in range(len(a)):
        s, t = b[i] - 0.5, a[i] - 0.5
        peaks[i] = s * math.log(s / (s + t)) + t * math.log(t / (s + t))

    # Points are log-odds, and `above` links them in order. Point 0 is the top of the range.
    points = np.empty(_MOST_POINTS)
    above = np.zeros(_MOST_POINTS, np.int64)
    log_cdfs = np.empty((_MOST_POINTS, len(a)))
    for i in range(len(a)):
        log_cdfs[0, i] = 0.0
    log_product = np.zeros(_MOST_POINTS)
    count = 1
    cell = 0
    point = centre - 5 * spread
    while cell >= 0 and count < _MOST_POINTS:
        points[count] = point
        above[count] = above[cell]
        above[cell] = count
        log_product[count] = _log_cdfs(a, b, peaks, present, point, log_cdfs[count])
        count += 1
        cell = _coarsest_cell(log_product, above, count)
        # The top cell has no middle, so it is left in steps that grow.
        top = points[above[cell]] if above[cell] else 2 * points[cell] - centre + 15 * spread
        point = (points[cell] + top) / 2

    chances = np.zeros(len(a))
    for low in range(1, count):
        high = above[low]
        growth = log_product[high] - log_product[low]
        if growth > 0:
            scale = -math.exp(log_product[high]) * math.expm1(-growth) / growth
            for i in range(len(a)):
                chances[i] += scale * max(log_cdfs[high, i] - log_cdfs[low, i], 0.0)
    return chances


def _surest_leader(a: Floats, b: Floats, present: Booleans) -> tuple[float, float]:
    """The mode and spread, in log-odds, of the arm with the highest lower bound."""
    centre = -1e3
    spread = 1.0
    for i in range(len(a)):
        mode = math.log(a[i] / b[i])
        deviation = math.sqrt(1 / a[i] + 1 / b[i])
        if present[i] and mode - 2 * deviation > centre - 2 * spread:
            centre = mode
            spread = deviation
    return max(centre, -50.0), spread


def _coarsest_cell(log_product: Floats, above: np.ndarray, count: int) -> int:
    """The point at its bottom, or −1 if every cell is fine enough."""
    coarsest = -1
    worst = _TOLERANCE
    for low in range(1, count):
        bottom, top = log_product[low], log_product[above[low]]
        error = (math.exp(top) - math.exp(bottom)) * min(top - bottom, 4.0)
        if error > worst:
            coarsest = low
            worst = error
    return coarsest


def _log_cdfs(
    a: Floats, b: Floats, peaks: Floats, present: Booleans, log_odds: float, out: Floats
) -> float:
    """Write each ln F_i, by Peizer and Pratt's normal approximation (1968); return their sum."""
    log_x = -math.log1p(math.exp(-log_odds))
    log_rest = -math.log1p(math.exp(log_odds))
    x = math.exp(log_x)
    rest = math.exp(log_rest)
    for i in range(len(a)):
        s, t = b[i] - 0.5, a[i] - 0.5
        n = s + t
        gap = s * x - t * rest
        deviance = peaks[i] - s * log_rest - t * log_x
        is_central = deviance < 1e-3  # where the ratio is near 0/0
        over, under = (1.0, n * x * rest) if is_central else (2 * deviance, gap * gap)
        out[i] = (gap + 1 / 6 - rest / 3) * math.sqrt(over * n / (under * (n + 1 / 6)))
    total = 0.0
    for i in range(len(a)):
        spot = (min(max(out[i], -_REACH), _REACH) + _REACH) * _STEPS
        step = np.uint32(spot)
        low = _LOG_NORMAL[step]
        out[i] = (low + (spot - step) * (_LOG_NORMAL[step + np.uint32(1)] - low)) * present[i]
        total += out[i]
    return total
