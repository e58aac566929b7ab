"""Beta posteriors of the arms' means, each as its two shapes a and b."""

import math

import numpy as np

from bfray.bandit.arrays import beta_draws, for_each_arm, group_sums, group_tops, merits
from bfray.bandit.merits import MeritFamily
from bfray.bandit.seen import Seen
from bfray.common.arrays import Floats

_NODES = 6  # on each side of the mode, one standard deviation of the log-odds apart
_STIRLING_FROM = 1e3  # where a difference of log-gammas starts to lose digits


def flat_posterior(seen: Seen) -> tuple[Floats, Floats]:
    """From a uniform prior."""
    return 1 + seen.totals, 1 + np.abs(seen.counts - seen.totals)


def pooled_posterior(seen: Seen) -> tuple[Floats, Floats]:
    """From a prior centred on the group's pooled mean, as weak as shapes of 1 or more allow."""
    pooled = (1 + group_sums(seen, seen.totals)) / (2 + group_sums(seen, seen.counts))
    odds = for_each_arm(seen, pooled / (1 - pooled))
    failures = np.abs(seen.counts - seen.totals)
    return seen.totals + np.maximum(odds, 1.0), failures + np.maximum(1 / odds, 1.0)


def posterior_draw(seen: Seen, mean_range: tuple[float, float]) -> Floats:
    a, b = flat_posterior(seen)
    return np.minimum(np.maximum(beta_draws(seen, a, b), mean_range[0]), mean_range[1])


def expected_merits(seen: Seen, a: Floats, b: Floats) -> Floats:
    """Each arm's E f(μ), times a factor for its group."""
    if seen.merit.family == MeritFamily.AFFINE:
        return a / (a + b) + float(seen.merit.parameter)
    if seen.merit.family == MeritFamily.POWER:
        return _expected_powers(seen, a, b, seen.merit.parameter)
    return _by_quadrature(seen, a, b)


def _expected_powers(seen: Seen, a: Floats, b: Floats, power: float) -> Floats:
    """Γ(a + p) Γ(a + b) / (Γ(a) Γ(a + b + p)), as the merit of its p-th root."""
    roots = np.empty(len(a))
    for i in range(len(a)):
        log_moment = _log_rise(a[i], power) - _log_rise(a[i] + b[i], power)
        roots[i] = math.exp(log_moment / power) if power > 0 else 1.0
    return merits(seen, roots, group_tops(seen, roots))


def _log_rise(x: float, step: float) -> float:
    """ln Γ(x + step) − ln Γ(x)."""
    if x < _STIRLING_FROM:
        return math.lgamma(x + step) - math.lgamma(x)
    main = (x - 0.5) * math.log1p(step / x) + step * (math.log(x + step) - 1)
    return main - step / (12 * x * (x + step))


def _by_quadrature(seen: Seen, a: Floats, b: Floats) -> Floats:
    """The trapezoid rule in the log-odds, where the density is smooth and nearly normal."""
    tops = group_tops(seen, _node(a, b, _NODES)[0])
    total = np.zeros(len(a))
    mass = np.zeros(len(a))
    for step in range(-_NODES, _NODES + 1):
        means, density = _node(a, b, step)
        at_node = merits(seen, means, tops)
        for i in range(len(a)):
            total[i] += density[i] * at_node[i]
            mass[i] += density[i]
    for i in range(len(a)):
        total[i] /= mass[i]
    return total


def _node(a: Floats, b: Floats, step: float) -> tuple[Floats, Floats]:
    """The mean that is `step` standard deviations from the mode, and its relative density."""
    means = np.empty(len(a))
    density = np.empty(len(a))
    for i in range(len(a)):
        mode = a[i] / (a[i] + b[i])
        shift = step * math.sqrt(1 / a[i] + 1 / b[i])
        growth = math.expm1(shift)
        means[i] = min(1.0, mode * (1 + growth) / (1 + mode * growth))
        density[i] = math.exp(a[i] * shift - (a[i] + b[i]) * math.log1p(mode * growth))
    return means, density
