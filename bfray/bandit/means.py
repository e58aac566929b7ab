"""Where an environment's means come from. Each source is one class with this interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.worlds.outcomes import Outcomes, cell_moments, posterior_means
from bfray.common.arrays import Floats


class MeansSource(Protocol):
    has_arrays: ClassVar[bool]  # Its data must be stored with a sweep, and shipped to the workers.
    is_known_beforehand: ClassVar[bool]  # Each arm has a mean of its own before any seed is set.

    def means_for(self, seed: int) -> Floats:
        """Give each cell's mean at the start of a run, or NaN where the arm is absent."""

    def ranges(self) -> Floats:
        """Give each group's [low, high] if drift draws from those, and otherwise no rows."""

    def bounds(self) -> tuple[float, float] | None:
        """Give the least and the largest mean, if those are known before a run."""

    def in_words(self, group: int, arms: slice) -> str:
        """Describe the means of one group."""


@dataclass(frozen=True)
class DrawnMeans:
    """Each seed draws every mean uniformly from its group's range."""

    has_arrays: ClassVar[bool] = False
    is_known_beforehand: ClassVar[bool] = False

    uniform: tuple[tuple[float, float], ...]
    sizes: tuple[int, ...]

    def means_for(self, seed: int) -> Floats:
        means = []
        for group, ((low, high), size) in enumerate(zip(self.uniform, self.sizes, strict=True)):
            # With a stream for each group, a larger group keeps the arms of the smaller one.
            rng = np.random.default_rng(seed_sequence(seed, Stream.MEANS, group))
            means.append(rng.uniform(low, high, size))
        return np.concatenate(means)

    def ranges(self) -> Floats:
        return np.array(self.uniform, np.float64)

    def bounds(self) -> tuple[float, float]:
        return float(self.ranges().min()), float(self.ranges().max())

    def in_words(self, group: int, arms: slice) -> str:
        low, high = self.uniform[group]
        return f"means drawn from [{low:g}, {high:g}]"


@dataclass(frozen=True, eq=False)
class ListedMeans:
    """The means are listed in the sweep file, or read from a data file, for every seed alike."""

    has_arrays: ClassVar[bool] = True
    is_known_beforehand: ClassVar[bool] = True

    means: Floats  # of each arm
    cell_means: Floats  # The same, unless a history is replayed.

    def means_for(self, seed: int) -> Floats:
        return self.cell_means

    def ranges(self) -> Floats:
        return np.empty((0, 2))

    def bounds(self) -> tuple[float, float]:
        return float(self.means.min()), float(self.means.max())

    def in_words(self, group: int, arms: slice) -> str:
        return f"means {self.means[arms].min():.4g} to {self.means[arms].max():.4g}"


@dataclass(frozen=True, eq=False)
class UncertainMeans(ListedMeans):
    """Each seed draws the means from what a data file leaves possible."""

    trials: Floats  # How many rewards each cell's mean rests on.
    outcomes_for: Callable[[int], Outcomes] | None  # if the logged rewards are resampled

    def means_for(self, seed: int) -> Floats:
        if self.outcomes_for:
            return cell_moments(self.outcomes_for(seed), 1)
        rng = np.random.default_rng(seed_sequence(seed, Stream.MEANS))
        return posterior_means(self.cell_means, self.trials, rng)


@dataclass(frozen=True)
class FunctionMeans:
    """A user's function gives the means. The engine calls it before the first round."""

    has_arrays: ClassVar[bool] = False
    is_known_beforehand: ClassVar[bool] = False

    reference: str
    arms: int

    def means_for(self, seed: int) -> Floats:
        return np.zeros(self.arms)

    def ranges(self) -> Floats:
        return np.empty((0, 2))

    def bounds(self) -> None:
        return None

    def in_words(self, group: int, arms: slice) -> str:
        return f"means from {self.reference}"
