"""The table of metrics: what is measured of every run.

The tables, the summary, MLflow, the report and questions all read it. A user's own metrics are
entries of the same kind, which `Sweep.metrics` adds to these.
"""

from dataclasses import dataclass
from enum import Enum

from bfray.common.arrays import Floats


class Better(Enum):
    LOWER = "lower"
    HIGHER = "higher"


@dataclass(frozen=True)
class Metric:
    name: str  # of its column
    label: str  # in a chart or a table
    unit: str = ""  # "reward", "rounds" or "share", or empty if it has none
    better: Better | None = None  # Nobody has said it for a user's metric.
    has_curve: bool = True  # Otherwise it is only taken at the end of a run.
    is_count: bool = False
    fingerprint: str = ""  # of a user's code

    @property
    def stored_name(self) -> str:
        """What stored runs call it. An edited metric must not be read from its old values."""
        return f"{self.name}@{self.fingerprint}" if self.fingerprint else self.name


_BUILT_IN = (
    Metric("reward", "Reward", "reward", Better.HIGHER),
    Metric("expected_reward", "Expected reward", "reward", Better.HIGHER),
    Metric("regret", "Regret", "reward", Better.LOWER),
    Metric("regret_group", "Regret between groups", "reward", Better.LOWER),
    Metric("regret_within", "Regret within groups", "reward", Better.LOWER),
    Metric("min_floor_slack", "Least floor slack", "rounds", Better.HIGHER, is_count=True),
    Metric("fairness_regret", "Fairness regret", "", Better.LOWER),
    Metric("least_group_share", "Least group share", "share", Better.HIGHER, has_curve=False),
    Metric("share_error", "Share error", "share", Better.LOWER, has_curve=False),
    Metric("unserved", "Unserved rounds", "rounds", Better.LOWER, has_curve=False, is_count=True),
    Metric("best_arm_regret", "Regret against the best arm", "reward", Better.LOWER),
)
METRICS = {metric.name: metric for metric in _BUILT_IN}
CURVES = tuple(metric.name for metric in _BUILT_IN if metric.has_curve)


def regrets(
    t: Floats, pulls: Floats, floors: Floats, expected_reward: Floats, values: Floats
) -> dict[str, Floats]:
    """Work out regret and its two parts at the rounds `t`, for a world that stands still.

    `pulls` and `floors` have a row for each round and a column for each group. `values` holds the
    mean reward of each group when it is shared by merit.
    """
    best = values.max()
    fair_reward = (floors * values).sum(axis=1) + (t - floors.sum(axis=1)) * best
    return {
        "regret": fair_reward - expected_reward,
        "regret_group": ((pulls - floors) * (best - values)).sum(axis=1),
        "regret_within": (pulls * values).sum(axis=1) - expected_reward,
    }
