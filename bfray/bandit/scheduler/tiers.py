"""Fitting a large page in tiers, which is much quicker than fitting it whole.

A set of groups whose targets are all that its arms can reach must have the best slots to itself.
Such sets split the page into *tiers*, and no tier's exposures depend on another's. `fit_chances`
nears those borders only slowly, so with many of them it would take all its steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bfray.bandit.scheduler.state import NOBODY, Schedule
from bfray.common.arrays import Integers

_ROUNDING = 1e-12


def fit_by_tiers(schedule: Schedule, starts: Integers, fit_chances: Callable[..., None]) -> None:
    """Call the compiled `fit_chances` on each tier. `set_targets` must have listed the groups."""
    all_groups: Any = schedule.groups
    all_slots: Any = schedule.slots
    slots = all_slots[: schedule.rules["filled"][0]].copy()
    dense = slots["dense_group"][slots["dense_group"] != NOBODY]
    others = np.setdiff1d(np.arange(len(all_groups)), dense, assume_unique=True)
    order = np.concatenate([dense, others])
    groups = all_groups[order]
    # The arms are gathered in that order of their groups.
    lengths = np.diff(starts)[order]
    ordered_starts = np.concatenate([[0], lengths.cumsum()])
    arms = np.arange(starts[-1]) + (starts[order] - ordered_starts[:-1]).repeat(lengths)
    chances = schedule.chances[arms]

    group_borders, slot_borders = _borders(groups, slots, len(dense))
    reach_before = np.concatenate([[0.0], slots["reach"]])[slot_borders]
    slots["reach"] -= reach_before[:-1].repeat(np.diff(slot_borders))
    # Rounding must not leave a tier's targets apart from its slots' attention.
    totals = np.add.reduceat(groups["target"], group_borders[:-1])
    scales = np.divide(np.diff(reach_before), totals, out=np.ones(len(totals)), where=totals > 0)
    groups["target"] *= scales.repeat(np.diff(group_borders))
    for tier in range(len(totals)):
        first, end = group_borders[tier : tier + 2]
        own_slots = slots[slot_borders[tier] : slot_borders[tier + 1]]
        own_starts = ordered_starts[first : end + 1]
        fit_chances(groups[first:end], own_slots, len(own_slots), chances, own_starts)
    schedule.chances[arms] = chances


def _borders(groups: Any, slots: Any, listed: int) -> tuple[list[int], list[int]]:
    """Return each tier's first group and its first slot, and then the number of each."""
    arms = groups["size"][:listed].cumsum()
    taken = groups["target"][:listed].cumsum()
    reach = slots["reach"][np.minimum(arms, len(slots)) - 1]
    is_full = reach - taken <= _ROUNDING * slots["reach"][-1]
    lasts = np.flatnonzero(is_full & (arms < len(slots)))
    return [0, *(lasts + 1).tolist(), len(groups)], [0, *arms[lasts].tolist(), len(slots)]
