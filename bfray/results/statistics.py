"""Means over seeds, with Student's 95% intervals."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from bfray.bandit.merits import Floats
from bfray.engines.record import Record

ENDS = ("mean", "low", "high")  # what `Moments.interval` returns


class Moments:
    """Welford's running mean of equally shaped arrays. Memory does not grow with the seeds."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Floats = np.zeros(())
        self._squares: Floats = np.zeros(())

    @classmethod
    def of(cls, samples: Floats) -> "Moments":
        moments = cls()
        moments.count = len(samples)
        moments.mean = samples.mean(axis=0) if len(samples) else np.array(np.nan)
        moments._squares = np.square(samples - moments.mean).sum(axis=0)
        return moments

    def add(self, sample: Floats) -> None:
        self.count += 1
        step = sample - self.mean
        self.mean = self.mean + step / self.count
        self._squares = self._squares + step * (sample - self.mean)

    def interval(self) -> tuple[Floats, Floats, Floats]:
        """The mean and the ends of its interval, which are NaN for a single sample."""
        if self.count < 2:
            return self.mean, self.mean * np.nan, self.mean * np.nan
        error = np.sqrt(self._squares / (self.count - 1) / self.count)
        margin = _student_quantile(self.count - 1) * error
        return self.mean, self.mean - margin, self.mean + margin


@cache
def _student_quantile(degrees: int) -> float:
    from scipy.special import stdtrit  # slow to import, and `status` has no use for it

    return float(stdtrit(degrees, 0.975))


@dataclass
class Averages:
    """One configuration's records, over its seeds."""

    t: Floats = field(default_factory=lambda: np.empty(0))
    curves: Moments = field(default_factory=Moments)
    groups: Moments = field(default_factory=Moments)

    def add(self, record: Record) -> None:
        self.t = record.t.copy()
        self.curves.add(record.curves)
        self.groups.add(record.groups)
