"""What a finished run leaves behind, and the rounds at which it is recorded."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.merits import Floats

METRICS = (
    "reward",
    "expected_reward",
    "regret",
    "regret_group",
    "regret_within",
    "min_floor_slack",
    "fairness_regret",
)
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


@dataclass(frozen=True)
class Record:
    """A run's results. Counts are floats too, which is exact up to the limit on rounds."""

    t: Floats
    curves: Floats  # metric, recorded round
    groups: Floats  # column, recorded round, group
    arms: Floats  # column, arm
    cpu_seconds: float

    def metric(self, name: str) -> Floats:
        return np.asarray(self.curves[METRICS.index(name)])

    def to_bytes(self) -> bytes:
        head = [len(self.t), self.groups.shape[2], self.arms.shape[1], self.cpu_seconds]
        parts = [head, self.t, self.curves, self.groups, self.arms]
        return np.concatenate([np.ravel(part) for part in parts], dtype="<f8").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Record":
        values = np.frombuffer(data, "<f8")
        rounds, groups, arms = (int(count) for count in values[:3])
        curves_at = 4 + rounds
        groups_at = curves_at + len(METRICS) * rounds
        arms_at = groups_at + len(GROUP_COLUMNS) * rounds * groups
        return cls(
            t=values[4:curves_at],
            curves=values[curves_at:groups_at].reshape(-1, rounds),
            groups=values[groups_at:arms_at].reshape(-1, rounds, groups),
            arms=values[arms_at:].reshape(-1, arms),
            cpu_seconds=float(values[3]),
        )
