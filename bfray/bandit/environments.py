"""Groups of arms, and how their means and rewards come about."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.kinds import Kind
from bfray.bandit.means import DrawnMeans, FunctionMeans, ListedMeans, MeansSource, UncertainMeans
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.slots import Slots
from bfray.bandit.worlds.delay import Delay, Lag
from bfray.bandit.worlds.outcomes import (
    Outcomes,
    posterior_outcomes,
    tally_outcomes,
)
from bfray.bandit.worlds.world import Change
from bfray.common.arrays import Booleans, Floats

# The order is part of an environment's digest.
ARRAY_FIELDS = (
    *("means", "logged_rewards", "logged_counts", "period_means", "trials"),
    *("weights", "may_do"),
)
# What a report needs to know of the arrays, with the defaults.
_FROM_ARRAYS = {"periods": 1, "is_uncertain": False, "has_weights": False}
_WORLD_FIELDS: dict[str, Callable[[Any], Any]] = {
    "delay": lambda lags: Delay(*map(Lag._make, lags)),
    "drift": Change._make,
    "absence": lambda saved: Change(saved[0], _as_tuple(saved[1])),
    "busy": Lag._make,
    "slots": tuple,
    "kinds": lambda kinds: tuple(map(Kind._make, kinds)),
    "noise": float,
    "means_code": dict,
    "means_every": int,
}


def _as_tuple(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


@dataclass(frozen=True, eq=False)
class Environment:
    """Arms are numbered group by group. `source` says where their means come from.

    A *cell* is an arm in one period of a replayed history; they go period after period. With no
    history there is one period.
    """

    name: str
    groups: tuple[str, ...]
    sizes: tuple[int, ...]
    uniform: tuple[tuple[float, float], ...] | None = None
    arm_names: tuple[str, ...] | None = None  # None: "0", "1", ... within each group
    rewards: Literal["bernoulli", "beta", "normal", "resampled"] = "bernoulli"
    concentration: float | None = None
    means: Floats = field(default_factory=lambda: np.empty(0))
    logged_rewards: Floats = field(default_factory=lambda: np.empty(0))  # sorted, cell after cell
    logged_counts: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    # Each cell's mean, or NaN where the arm is absent. Empty with no history.
    period_means: Floats = field(default_factory=lambda: np.empty(0))
    # How many rewards each cell's mean rests on. Empty unless the means are to be uncertain.
    trials: Floats = field(default_factory=lambda: np.empty(0))
    delay: Delay | None = None
    drift: Change | None = None
    absence: Change | None = None
    weights: Floats = field(default_factory=lambda: np.empty(0))  # each arm's; empty if all are 1
    busy: Lag | None = None  # how long a decision stays open
    # With slots or kinds, the means are those of a slot of attention 1 and a kind of ease 1.
    slots: Slots | None = None
    kinds: tuple[Kind, ...] | None = None
    # A row for each kind and a column for each arm. Empty if every arm may do every kind.
    may_do: Booleans = field(default_factory=lambda: np.empty(0, np.bool_))
    noise: float | None = None  # the standard deviation of normal rewards
    means_code: Mapping[str, Any] | None = None  # a user's world function, as its `UserCode`'s JSON
    means_every: int | None = None  # the rounds between its calls; None if it is called once

    @cached_property
    def has_weights(self) -> bool:
        return len(self.weights) > 0

    @cached_property
    def names(self) -> dict[str, tuple[str, ...]]:
        """Of each group's arms."""
        return {group: self.arms[own] for group, own in zip(self.groups, self.slices, strict=True)}

    @cached_property
    def is_uncertain(self) -> bool:
        return len(self.trials) > 0

    @cached_property
    def periods(self) -> int:
        return max(1, len(self.period_means) // sum(self.sizes))

    @property
    def changes(self) -> bool:
        return bool(self.drift or self.absence or self.means_every or self.periods > 1)

    @cached_property
    def logged_outcomes(self) -> Outcomes:
        return tally_outcomes(self.logged_rewards, self.logged_counts)

    def outcomes_for(self, seed: int) -> Outcomes:
        """Of resampled rewards."""
        rng = np.random.default_rng(seed_sequence(seed, Stream.MEANS))
        logged = self.logged_outcomes
        return posterior_outcomes(logged, rng) if self.is_uncertain else logged

    @property
    def source(self) -> MeansSource:
        """The fields that say where the means come from, as one object. Only this asks which."""
        if self.uniform:
            return DrawnMeans(self.uniform, self.sizes)
        if self.means_code:
            return FunctionMeans(self.means_code["reference"], sum(self.sizes))
        cell_means = self.period_means if len(self.period_means) else self.means
        if not self.is_uncertain:
            return ListedMeans(self.means, cell_means)
        outcomes_for = self.outcomes_for if self.rewards == "resampled" else None
        return UncertainMeans(self.means, cell_means, self.trials, outcomes_for)

    def means_for(self, seed: int) -> Floats:
        """Give each cell's mean at the start of a run."""
        return self.source.means_for(seed)

    @cached_property
    def arms(self) -> tuple[str, ...]:
        return self.arm_names or tuple(str(i) for size in self.sizes for i in range(size))

    @cached_property
    def slices(self) -> list[slice]:
        """Each group's arms."""
        ends = np.cumsum(self.sizes).tolist()
        return [slice(end - size, end) for end, size in zip(ends, self.sizes, strict=True)]

    @cached_property
    def group_of_arm(self) -> NDArray[np.int64]:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def digest(self) -> str:
        """Identifies the content, however the file that held it was saved."""
        content = hashlib.sha256(json.dumps(self.to_json(), sort_keys=True).encode())
        for array in self.arrays().values():
            content.update(np.ascontiguousarray(array).data)
        return content.hexdigest()[:16]

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in ARRAY_FIELDS}

    def to_json(self) -> dict[str, Any]:
        """Everything but the arrays."""
        names = [name for name in self.__dataclass_fields__ if name not in ARRAY_FIELDS]
        # What is not used is left out, so that it is no part of the digest.
        used = {n: getattr(self, n) for n in names if n not in _WORLD_FIELDS or getattr(self, n)}
        return used | {
            n: getattr(self, n) for n, v in _FROM_ARRAYS.items() if getattr(self, n) != v
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], digest: str) -> "Environment":
        """Without its arrays, but known by the `digest` that it had with them."""
        tuples: dict[str, Any] = {
            key: tuple(value) for key, value in saved.items() if isinstance(value, list)
        }
        tuples |= {key: read(saved[key]) for key, read in _WORLD_FIELDS.items() if key in saved}
        environment = cls(**{k: v for k, v in (saved | tuples).items() if k not in _FROM_ARRAYS})
        known = {name: saved.get(name, default) for name, default in _FROM_ARRAYS.items()}
        vars(environment).update(known, digest=digest)
        return environment
