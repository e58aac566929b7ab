"""Statistics over seeds, as pure functions on arrays.

The intervals and tests are Student's. They assume that the seeds are independent, and that a mean
over them is close to normal. That fails for a few seeds of a policy that goes wrong only rarely.
Runs that share a seed share a world, so two configurations are compared by their differences on
the seeds that both have.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from bfray.common.arrays import Booleans, Floats, Integers

RISK = 0.05  # of a wrong claim, unless a caller asks for another
ENDS = ("mean", "low", "high")  # what `interval` returns

_POWER = 0.8
_ROUNDING = 1e-12  # Two values that agree to this part of their size are equal.
_GROWTH_SPAN = 10  # An exponent is fitted from this many times before the end.


@dataclass(frozen=True, slots=True)
class Moments:
    """The mean of equally shaped arrays, and the sum of their squared distances from it."""

    count: int
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, samples: Floats) -> "Moments":
        mean = np.add.reduce(samples) / (len(samples) or np.nan)
        return cls(len(samples), mean, np.add.reduce(np.square(samples - mean)))

    @classmethod
    def of_pairs(cls, samples: Floats) -> "Moments":
        """Merge neighbours until one is left. The number of samples must be a power of two."""
        level = cls(1, samples, np.zeros(samples.shape))
        while len(level.mean) > 1:
            left, right = (cls(level.count, level.mean[i::2], level.squares[i::2]) for i in (0, 1))
            level = left.merged(right)
        return cls(level.count, level.mean[0], level.squares[0])

    def merged(self, other: "Moments") -> "Moments":
        """Pool two sets of samples, by the formula of Chan, Golub and LeVeque (1979)."""
        count = self.count + other.count
        step = other.mean - self.mean
        squares = self.squares + other.squares + step * step * (self.count * other.count / count)
        return Moments(count, self.mean + step * (other.count / count), squares)

    def interval(self) -> tuple[Floats, Floats, Floats]:
        """Give the mean and the ends of its 95% interval, which are NaN for a single sample."""
        if self.count < 2:
            return self.mean, self.mean * np.nan, self.mean * np.nan
        error = np.sqrt(self.squares / (self.count - 1) / self.count)
        margin = _student_quantile(self.count - 1) * error
        return self.mean, self.mean - margin, self.mean + margin


class Estimate(NamedTuple):
    """Means over seeds, and their standard errors. The three arrays have the same shape."""

    seeds: Integers
    mean: Floats  # NaN with no seed
    error: Floats  # NaN with fewer than two

    @classmethod
    def of(cls, samples: Floats) -> "Estimate":
        """Average over the last axis, on which a NaN stands for a seed that has no value."""
        is_known = ~np.isnan(samples)
        seeds = is_known.sum(axis=-1)
        with np.errstate(all="ignore"):
            mean = np.where(is_known, samples, 0).sum(axis=-1) / seeds
            distances = np.where(is_known, samples - mean[..., np.newaxis], 0)
            variance = np.square(distances).sum(axis=-1) / (seeds - 1)
            return cls(seeds, mean, np.sqrt(variance / seeds))

    @classmethod
    def of_differences(cls, first: Floats, second: Floats) -> "Estimate":
        """Average `first` less `second`, over the seeds that both have."""
        with np.errstate(all="ignore"):
            differences = first - second
            is_rounding = np.abs(differences) < _ROUNDING * np.abs(first)
        return cls.of(np.where(is_rounding, 0.0, differences))

    def margin(self, risk: float = RISK) -> Floats:
        """Give the half-width of an interval that misses the true mean with a chance of `risk`.

        Several intervals hold together if each gets an equal part of the risk (Bonferroni).
        """
        from scipy.special import stdtrit  # It is slow to import, and `status` has no use for it.

        return np.asarray(stdtrit(self.seeds - 1, 1 - risk / 2) * self.error)

    def interval(self, risk: float = RISK) -> tuple[Floats, Floats, Floats]:
        """Give the mean and the ends of its interval."""
        margin = self.margin(risk)
        return self.mean, self.mean - margin, self.mean + margin

    def p_values(self) -> Floats:
        """Test on both sides whether the true mean is 0. A single seed gives NaN."""
        from scipy.special import stdtr

        with np.errstate(all="ignore"):
            p_values = 2 * stdtr(self.seeds - 1, -np.abs(self.mean) / self.error)
        return np.where((self.mean == 0) & (self.error == 0), 1.0, p_values)

    def seeds_needed(self, risk: float = RISK) -> Floats:
        """Say about how many seeds in all would show this mean to be real, four times in five.

        It is more than there are now, and NaN where the mean is 0 or its error is unknown.
        """
        from scipy.special import ndtri

        normal = ndtri(1 - risk / 2)
        with np.errstate(all="ignore"):
            needed = np.square((normal + ndtri(_POWER)) * self.error / self.mean) * self.seeds
        # The added term allows for the variance being estimated.
        needed = np.maximum(np.ceil(needed + normal**2 / 2), self.seeds + 1)
        return np.where(np.isfinite(needed), needed, np.nan)


def holm(p_values: Floats) -> Floats:
    """Adjust p-values for their number, by Holm's method (1979). A NaN is no test, and stays.

    >>> holm(np.array([0.01, 0.04, np.nan, 0.03])).tolist()
    [0.03, 0.06, nan, 0.06]
    """
    tests = np.count_nonzero(~np.isnan(p_values))
    rising = np.argsort(p_values, kind="stable")[:tests]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[rising] = np.maximum.accumulate(p_values[rising] * np.arange(tests, 0, -1))
    return adjusted.clip(max=1)


class Least(NamedTuple):
    """Which of several rivals has the least mean, and which cannot be told from it."""

    leader: int
    is_tied: Booleans  # False for the leader itself
    is_identical: Booleans  # to the leader, on every seed that they share
    seeds_needed: Floats  # for each rival, to tell it from the leader


def find_least(samples: Floats, risk: float = RISK) -> Least:
    """Compare the rows of `samples`, which has a column for each seed and NaN where one is missing.

    Each rival is tested against the leader at `risk`. Give it a total risk divided by the number of
    rivals, and equal rows yield a sole winner with at most that total chance.
    A lucky mean of a few seeds does not lead, unless it is clearly lower on those seeds.
    """
    own = Estimate.of(samples)
    leader = int(np.lexsort((own.mean, -own.seeds))[0])
    behind = Estimate.of_differences(samples, samples[leader])
    for _ in samples:
        is_ahead = behind.mean + behind.margin(risk) < 0
        if not is_ahead.any():
            break
        leader = int(np.argmin(np.where(is_ahead, behind.mean, np.inf)))
        behind = Estimate.of_differences(samples, samples[leader])
    is_rival = np.arange(len(samples)) != leader
    is_worse = behind.mean - behind.margin(risk) > 0
    is_identical = (behind.mean == 0) & (behind.error == 0)
    return Least(leader, is_rival & ~is_worse, is_rival & is_identical, behind.seeds_needed(risk))


def growth_exponent(t: Integers, curve: Floats, least: float = 0) -> float:
    """Fit the exponent a in curve ∝ tᵃ. It is NaN unless the fitted part stays above `least`.

    It is the least-squares slope of log(curve) on log t over the last nine tenths of the rounds.
    Each point counts for the stretch of log t around it.

    >>> t = np.arange(1, 1001)
    >>> round(growth_exponent(t, 3 * np.sqrt(t)), 9)
    0.5
    """
    weights = _slope_weights(t.astype(np.int64).tobytes())
    fitted = curve[-len(weights) :]
    if len(weights) < 2 or not fitted.min() > least:
        return np.nan
    return float(np.add.reduce(weights * np.log(fitted)))


@lru_cache(maxsize=64)
def _slope_weights(rounds: bytes) -> Floats:
    """Give the weights of the last points. The rounds come as bytes, so that they can be a key."""
    t = np.frombuffer(rounds, np.int64)
    log_t = np.log(t[t >= t[-1] / _GROWTH_SPAN])
    if len(log_t) < 2:
        return np.zeros(1)
    edges = np.concatenate([log_t[:1], (log_t[:-1] + log_t[1:]) / 2, log_t[-1:]])
    stretches = np.diff(edges)
    centred = log_t - np.average(log_t, weights=stretches)
    return np.asarray(stretches * centred / np.sum(stretches * centred**2))


def growth_exponent_margin(early: Floats, late: Floats, span: float) -> float:
    """Give about the half-width of a growth exponent's 95% interval.

    `early` and `late` hold each seed's value at the two ends of the fit, and `span` is the ratio of
    those rounds. It is the delta method for the slope between the ends, which varies over seeds
    about as much as the fitted slope does.
    """
    influences = (late / late.mean() - early / early.mean()) / np.log(span)
    return float(Estimate.of(influences).margin())


@cache
def _student_quantile(degrees: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees, 1 - RISK / 2))
