"""The simulation's kernel, driven one decision or reward at a time."""

import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np

from bfray.engines.rounds.kernel import entry
from bfray.engines.rounds.learner import Learner
from bfray.engines.settings import Settings

_REBUILD = -1
_FIRST_GUESS = 0.5


class Engine:
    """Arms go by number, group after group.

    An arm that has been chosen and has no reward yet would look untried, and take every round.
    So it gets *stand-ins*, the mean and the count of an average arm of its group, and its first
    real reward replaces them. With prompt rewards there are never any.
    """

    def __init__(self, settings: Settings, sizes: Sequence[int], seed: int) -> None:
        self.learner = Learner(settings, sizes, seed)
        self.stood_in: set[int] = set()
        self.just_tried: int | None = None  # due a stand-in, unless its reward comes first
        self._arrays = tuple(self.learner.arrays().values())
        self._starts = np.cumsum([0, *sizes])
        seen_sizes = self.learner.groups["size"]
        self._seen_group: list[int] = np.repeat(np.arange(len(seen_sizes)), seen_sizes).tolist()
        self._pulls, self._totals = self.learner.arms["pulls"], self.learner.arms["total"]
        self._has_users_merit = settings.merit_code is not None
        self._decide = _compiled(entry.decide, *self._arrays, self._starts)
        self._observe = _compiled(entry.observe, *self._arrays, 0, 0, 0.0)

    def decide(self) -> tuple[int, float]:
        if self.just_tried is not None:
            self._stand_in(self.just_tried)
        arm, probability = self._decide(*self._arrays, self._starts)
        if self._has_users_merit:
            self.learner.raise_merit_failure()
        if arm in self.stood_in or not self._pulls[arm]:
            self.just_tried = arm
        return arm, probability

    def observe(self, arm: int, reward: float) -> None:
        if arm == self.just_tried:
            self.just_tried = None
        if arm in self.stood_in:
            self.stood_in.remove(arm)
            self._replace_count(arm, 1, reward)
        else:
            self._observe(*self._arrays, self._seen_group[arm], arm, reward)

    def counts(self) -> list[tuple[int, float]]:
        """Each arm's number of rewards and their sum, stand-ins included."""
        return list(zip(self._pulls.tolist(), self._totals.tolist(), strict=True))

    def position(self) -> dict[str, int]:
        """With the counts and each group's selections, all that the caches can be rebuilt from."""
        names = ("round", "stream", "opening_rounds", "logged_rounds")
        return {name: int(self.learner.policy[0][name]) for name in names}

    def resume(
        self, counts: Sequence[tuple[int, float]], selected: Sequence[int], position: dict[str, int]
    ) -> None:
        """Bring a new engine to where another stood."""
        learner = self.learner
        for name, value in position.items():
            learner.policy[0][name] = value
        self._pulls[:], self._totals[:] = zip(*counts, strict=True)
        learner.groups["selected"] = selected if learner.has_floors else sum(selected)
        learner.groups["observed"] = np.add.reduceat(self._pulls, learner.groups["start"].tolist())
        for g in range(len(learner.groups)):
            self._observe(*self._arrays, g, _REBUILD, 0.0)

    def start_from(self, counts: Sequence[tuple[int, float]]) -> None:
        """Take in a log before the first decision. Only arms that it lacks need opening rounds."""
        pulls, position = np.array([count for count, _ in counts]), self.position()
        untried = np.add.reduceat((pulls == 0).astype(int), self._starts[:-1])
        position["opening_rounds"] = min(position["opening_rounds"], len(untried) * untried.max())
        position["logged_rounds"] = pulls.sum()
        self.resume(counts, [0] * len(untried), position)

    def _stand_in(self, arm: int) -> None:
        own = int(self._starts.searchsorted(arm, side="right"))
        peers = slice(self._starts[own - 1], self._starts[own])
        is_known = self._pulls[peers] > 0
        pulls, totals = self._pulls[peers][is_known], self._totals[peers][is_known]
        guess = (totals / pulls).mean() if len(pulls) else _FIRST_GUESS
        if arm in self.stood_in:
            self._observe(*self._arrays, self._seen_group[arm], arm, guess)
        else:
            count = math.ceil(pulls.mean()) if len(pulls) else 1
            self._replace_count(arm, count, count * guess)
        self.stood_in.add(arm)
        self.just_tried = None

    def _replace_count(self, arm: int, pulls: int, total: float) -> None:
        g = self._seen_group[arm]
        group = self.learner.groups[g]
        group["observed"] += pulls - self._pulls[arm]
        group["expansion_end"] = 0  # the cached width assumes a count that never falls
        self._pulls[arm], self._totals[arm] = pulls, total
        self._observe(*self._arrays, g, _REBUILD, 0.0)


def _compiled(function: Any, *example: object) -> Any:
    """Compiled now, so that no decision waits for it, and called without Numba's type lookup."""
    return function.compile(tuple(map(numba.typeof, example)))
