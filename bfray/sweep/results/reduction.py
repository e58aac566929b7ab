"""What is kept of finished runs, as arrays by name. The first axis runs over the seeds.

Every metric is kept under its stored name. To keep one more column or average, name it here.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.environments import Environment
from bfray.engines.record import (
    ARM_COLUMNS,
    GROUP_COLUMNS,
    Record,
    recorded_rounds,
)

Arrays = dict[str, NDArray[Any]]

PAIRED_ROUNDS = 32

_GROWTH_SPAN = 10
_HUNDREDTHS = 100


def finals_of(records: Sequence[Record], environment: Environment) -> Arrays:
    """One number a run: its row of the `runs` table, and what else the report needs by seed."""
    earlier = records[0].t.searchsorted(earlier_round(int(records[0].t[-1])))
    rows = []
    for record in records:
        row = record.finals(environment.sizes)
        row["cpu_seconds"] = record.cpu_seconds
        row["earlier_regret"] = record.curves["regret"][earlier]
        row["best_mean"], row["best_value"] = record.best_rewards(environment.sizes)
        rows.append(row)
    return _stacked(rows)


def details_of(records: Iterable[Record]) -> Arrays:
    """The columns of the tables `curves`, `groups` and `arms`, named as `table.column`."""
    return _stacked(map(_details, records))


def _details(record: Record) -> Arrays:
    tables = {
        "curves": record.curves.items(),
        "groups": zip(GROUP_COLUMNS, record.groups, strict=True),
        "arms": zip(ARM_COLUMNS, record.arms, strict=True),
    }
    details = {f"{table}.{name}": v for table, columns in tables.items() for name, v in columns}
    if exposures := record.exposures:
        details |= {"groups.exposure": exposures.groups, "arms.exposure": exposures.arms}
        details["slots.share"] = exposures.slots
    return details


def to_average(details: Arrays, environment: Environment, horizon: int) -> Arrays:
    """What the report and MLflow show as a mean over seeds.

    A share is of the rounds that were served or, with slots, of the exposure.
    """
    as_they_are = ("curves.", "slots.", "groups.policy_distance", "arms.mean")
    averaged = {name: values for name, values in details.items() if name.startswith(as_they_are)}
    unit = "exposure" if "arms.exposure" in details else "pulls"
    given = details[f"groups.{unit}"]
    floors = details["groups.floor"]
    in_all = given.sum(axis=2, keepdims=True)
    averaged["groups.share"] = _share(given, in_all)
    averaged["groups.last_floor"] = _share(floors, in_all)[:, -1]
    # Where each seed has its own means, arms are matched by their rank within the group.
    means = details["arms.mean"]
    group = environment.group_of_arm
    order = np.lexsort((means, np.broadcast_to(group, means.shape)))
    by_arm = {"mean": means, "fair_share": details["arms.fair_share"]}
    by_arm["share"] = _share(details[f"arms.{unit}"], given[:, -1, group])
    averaged |= {f"ranked.{name}": np.take_along_axis(v, order, 1) for name, v in by_arm.items()}
    if is_shown_by_hundredths(environment):
        at = recorded_rounds(horizon).searchsorted(hundredth_ends(horizon))
        misplaced = details["curves.fairness_regret"][..., np.newaxis] / 2
        lengths = np.diff(in_all[:, at], axis=1, prepend=0)
        for name, totals in ("misplaced", misplaced), ("share", given), ("floor", floors):
            averaged[f"stretch.{name}"] = _share(np.diff(totals[:, at], axis=1, prepend=0), lengths)
    return averaged


def _share(part: NDArray[Any], whole: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(part / np.where(whole > 0, whole, 1))


def to_pair(details: Arrays, horizon: int) -> NDArray[Any]:
    """Each run's expected reward at `paired_rounds`, for a ratio to another policy's by seed."""
    at = recorded_rounds(horizon).searchsorted(paired_rounds(horizon))
    return details["curves.expected_reward"][:, at].astype(np.float32)


@lru_cache(maxsize=64)
def paired_rounds(horizon: int) -> NDArray[np.int64]:
    """A few of the recorded rounds, spaced for a logarithmic axis, and always the last."""
    recorded = recorded_rounds(horizon)
    steps = np.geomspace(10 if horizon >= 1000 else 1, horizon, PAIRED_ROUNDS).tolist()
    # Three digits, so that no platform's rounding of a power can move a round.
    wanted = [*(min(horizon, float(f"{step:.3g}")) for step in steps[:-1]), horizon]
    return np.unique(recorded[recorded.searchsorted(wanted)])


def earlier_round(horizon: int) -> int:
    """The recorded round at about a tenth of the horizon, from which regret's growth is taken."""
    recorded = recorded_rounds(horizon)
    return int(recorded[recorded.searchsorted(horizon / _GROWTH_SPAN)])


def is_shown_by_hundredths(environment: Environment) -> bool:
    """Whether a total over the run can hide what happened along the way."""
    return environment.changes or environment.delay is not None


def hundredth_ends(horizon: int) -> NDArray[np.int64]:
    """The last round of each hundredth of a run. Each is a recorded round."""
    return np.unique([max(1, horizon * step // _HUNDREDTHS) for step in range(1, _HUNDREDTHS + 1)])


def _stacked(runs: Iterable[Mapping[str, Any]]) -> Arrays:
    listed = list(runs)
    return {name: np.array([run[name] for run in listed]) for name in listed[0]}
