"""Means over seeds, with Student's 95% intervals."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from bfray.common.arrays import Floats

ENDS = ("mean", "low", "high")  # what `Moments.interval` returns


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
        """By the formula of Chan, Golub and LeVeque (1979)."""
        count, step = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + step * step * (self.count * other.count / count)
        return Moments(count, self.mean + step * (other.count / count), squares)

    def interval(self) -> tuple[Floats, Floats, Floats]:
        """The mean and the ends of its interval, which are NaN for a single sample."""
        if self.count < 2:
            return self.mean, self.mean * np.nan, self.mean * np.nan
        error = np.sqrt(self.squares / (self.count - 1) / self.count)
        margin = _student_quantile(self.count - 1) * error
        return self.mean, self.mean - margin, self.mean + margin


@cache
def _student_quantile(degrees: int) -> float:
    from scipy.special import stdtrit  # slow to import, and `status` has no use for it

    return float(stdtrit(degrees, 0.975))
