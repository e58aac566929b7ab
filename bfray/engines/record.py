"""What a finished run leaves behind, and the rounds at which it is recorded."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bfray.common.arrays import Floats

METRICS = (
    "reward",
    "expected_reward",
    "regret",
    "regret_group",
    "regret_within",
    "min_floor_slack",
    "fairness_regret",
)
FINALS = (*METRICS, "least_group_share", "share_error", "unserved")
GROUP_COLUMNS = ("pulls", "floor", "policy_distance")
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
    per_round = 1 + len(METRICS) + len(GROUP_COLUMNS) * len(sizes)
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
    curves: Floats  # metric, recorded round
    groups: Floats  # column, recorded round, group
    arms: Floats  # column, arm
    cpu_seconds: float
    # What the best arm and the best group would have earned, where `arms` cannot tell.
    yardsticks: Floats | None = None
    # Σ|N_i − its fair pulls| / 2, where `arms` cannot tell. Format 2 did not keep it.
    misplaced: float | None = None
    unserved: float = 0.0  # rounds in which nobody was free
    exposures: Exposures | None = None

    def metric(self, name: str) -> Floats:
        return np.asarray(self.curves[METRICS.index(name)])

    def finals(self, sizes: Sequence[int]) -> Floats:
        """The values of `FINALS`."""
        at_the_end = [self.group_shares().min(), self.share_error(sizes), self.unserved]
        return np.append(self.curves[:, -1], at_the_end)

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

    @classmethod
    def from_bytes(cls, data: bytes) -> "Record":
        """From a row that version 1 or 2 of the output folder stored."""
        values = np.frombuffer(data, "<f8")
        rounds, groups, arms = (int(count) for count in values[:3])
        curves_at = 4 + rounds
        groups_at = curves_at + len(METRICS) * rounds
        arms_at = groups_at + len(GROUP_COLUMNS) * rounds * groups
        end = arms_at + len(ARM_COLUMNS) * arms
        return cls(
            t=values[4:curves_at],
            curves=values[curves_at:groups_at].reshape(-1, rounds),
            groups=values[groups_at:arms_at].reshape(-1, rounds, groups),
            arms=values[arms_at:end].reshape(-1, arms),
            cpu_seconds=float(values[3]),
            yardsticks=values[end:] if len(values) > end else None,
        )
