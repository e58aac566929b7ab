"""What a finished run leaves behind, and the rounds at which it is recorded."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.metrics import CURVES
from bfray.common.arrays import Floats

# Earlier formats stored these by position, so this list must never change.
CURVES_UP_TO_FORMAT_3 = (
    "reward",
    "expected_reward",
    "regret",
    "regret_group",
    "regret_within",
    "min_floor_slack",
    "fairness_regret",
)


class GroupColumn(IntEnum):
    PULLS = 0
    FLOOR = 1
    POLICY_DISTANCE = 2


GROUP_COLUMNS = tuple(column.name.lower() for column in GroupColumn)
ARM_COLUMNS = ("mean", "pulls", "fair_share")

_RECORDED_ROUNDS = 200


@lru_cache(maxsize=64)
def recorded_rounds(horizon: int) -> NDArray[np.int64]:
    """Half evenly spaced and half geometrically, to read well on both kinds of axis."""
    if horizon <= _RECORDED_ROUNDS:
        return np.arange(1, horizon + 1)
    half = _RECORDED_ROUNDS // 2
    even = {horizon * step // half for step in range(1, half + 1)}
    # Three digits, so that no platform's rounding of a power can move a round.
    geometric = {round(float(f"{horizon ** (step / 112):.3g}")) for step in range(112)}
    return np.array(sorted(t for t in even | geometric if t <= horizon))


def record_bytes(horizon: int, sizes: Sequence[int]) -> int:
    """About how large a run's record is."""
    per_round = 1 + len(CURVES) + len(GROUP_COLUMNS) * len(sizes)
    return 8 * (min(horizon, _RECORDED_ROUNDS) * per_round + len(ARM_COLUMNS) * sum(sizes)) + 500


@dataclass(frozen=True)
class Exposures:
    """What a run with slots adds. Exposure is the attention that was given."""

    arms: Floats
    groups: Floats  # recorded round, group
    slots: Floats  # slot, group: the share of the times that the slot was filled


@dataclass(frozen=True)
class Record:
    """A run's results. Counts are floats too, which is exact up to the limit on rounds."""

    t: Floats
    curves: Mapping[str, Floats]  # at the recorded rounds, by each metric's stored name
    groups: Floats  # column, recorded round, group
    arms: Floats  # column, arm
    cpu_seconds: float
    # What the best arm and the best group would have earned, where `arms` cannot tell.
    yardsticks: Floats | None = None
    # Σ|N_i − its fair pulls| / 2, where `arms` cannot tell. Format 2 did not keep it.
    misplaced: float | None = None
    unserved: float = 0.0  # rounds in which nobody was free
    exposures: Exposures | None = None

    def finals(self, sizes: Sequence[int]) -> dict[str, float]:
        """Give each metric's value at the end of the run, by its stored name."""
        return {name: curve[-1] for name, curve in self.curves.items()} | {
            "least_group_share": self.group_shares().min(),
            "share_error": self.share_error(sizes),
            "unserved": self.unserved,
        }

    def group_shares(self) -> Floats:
        """Of the rounds that were served, or of all the exposure."""
        given = self.exposures.groups[-1] if self.exposures else self.groups[0, -1]
        return np.asarray(given / (given.sum() or 1))

    def share_error(self, sizes: Sequence[int]) -> float:
        """The share of the rounds, or of the exposure, that went to another arm than was fair.

        NaN for a run in a changing world that was begun before this was counted.
        """
        if self.misplaced is not None:
            return self.misplaced / float(
                self.exposures.arms.sum() if self.exposures else self.t[-1]
            )
        if self.yardsticks is not None:
            return math.nan
        _, pulls, fair_shares = self.arms
        fair_pulls = fair_shares * self.groups[0, -1].repeat(sizes)
        return float(np.abs(pulls - fair_pulls).sum() / (2 * self.t[-1]))

    def best_rewards(self, sizes: Sequence[int]) -> Floats:
        """A round's mean reward from the best arm, and from the best group shared by merit."""
        if self.yardsticks is not None:
            return np.asarray(self.yardsticks / self.t[-1])
        means, _, fair_shares = self.arms
        values = np.add.reduceat(means * fair_shares, np.cumsum([0, *sizes[:-1]]))
        return np.array([means.max(), values.max()])
