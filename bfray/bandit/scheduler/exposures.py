"""The exposure that each group and arm should get from a page, of what a page can give.

An arm appears once on a page, so any j arms together get at most the attention of the j best slots.
"""

import math
from typing import Any, cast

import numpy as np

from bfray.bandit.rows import Table, new_table
from bfray.bandit.scheduler.state import Group, Ledger, Slot
from bfray.common.arrays import Floats, Integers

_MOST_STEPS, _TOLERANCE = 1000, 1e-10
_LARGEST_STEP = 8.0  # in a multiplier's logarithm
_NEARLY_NONE = 1e-200


def rank_slots(slots: Table[Slot], filled: int) -> None:
    """Order the first `filled` slots by their attention."""
    for position in range(filled):
        j = position
        while j and slots[slots[j - 1].position].attention < slots[position].attention:
            slots[j].position, j = slots[j - 1].position, j - 1
        slots[j].position = position
    reach = 0.0
    for j in range(filled):
        slots[j].reach = reach = reach + slots[slots[j].position].attention


def set_targets(
    ledger: Ledger,
    groups: Table[Group],
    slots: Table[Slot],
    filled: int,
    with_floors: bool,
    with_ceilings: bool,
) -> None:
    """Share a page among the groups: floors, then the policy's wishes, then in order of value."""
    free = whole = slots[filled - 1].reach
    for g in range(len(groups)):
        groups[g].target = 0.0
    for g in range(len(groups)):
        floor = ledger[g].numerator / ledger[g].denominator * whole * with_floors
        groups[g].floor_part = _raise_target(groups, slots, filled, g, floor)
        free -= groups[g].floor_part
    wished = free
    for g in range(len(groups)):
        ceiling = ledger[g].ceiling / ledger[g].denominator if with_ceilings else 1.0
        groups[g].ceiling_part = ceiling * whole
        wish = min(wished * groups[g].free_chance, ceiling * whole - groups[g].target)
        free -= _raise_target(groups, slots, filled, g, wish)
    # No slot is left empty for a ceiling, so a second pass ignores them if it must.
    for keeps_ceilings in (True, False):
        for g in range(len(groups)):
            groups[g].is_filled = not groups[g].size or not (
                keeps_ceilings or free > _TOLERANCE * whole
            )
        while free > _TOLERANCE * _TOLERANCE * whole:
            g = _best_unfilled(groups)
            if g < 0:
                break
            most = groups[g].ceiling_part - groups[g].target if keeps_ceilings else free
            free -= _raise_target(groups, slots, filled, g, min(free, most))
            groups[g].is_filled = True


def fit_chances(
    groups: Table[Group], slots: Table[Slot], filled: int, chances: Floats, starts: Integers
) -> None:
    """Move the chances within each group to the nearest that a page can meet with these targets.

    Each group's wishes are multiplied up or down until the nearest reachable exposures add up to
    its target.
    """
    whole, largest, run = slots[filled - 1].reach, 0.0, 0
    for g in range(len(groups)):
        group = groups[g]
        group.multiplier, group.velocity = max(group.target, _NEARLY_NONE), 0.0
        for i in range(starts[g], starts[g + 1]):
            largest = max(largest, group.target * chances[i])
    if largest <= whole / filled:
        return
    for step in range(_MOST_STEPS):
        scale, worst = _project(groups, slots, filled, chances, starts), 0.0
        for g in range(len(groups)):
            worst = max(worst, abs(groups[g].fitted - groups[g].target))
        if worst <= _TOLERANCE * whole or step == _MOST_STEPS - 1:
            break
        run = _step_multipliers(groups, run)
    for g in range(len(groups)):
        for i in range(starts[g], starts[g + 1] if groups[g].fitted else 0):
            chances[i] *= scale * groups[g].multiplier / groups[g].fitted
    for j in range(filled):
        chances[slots[j].leader] = slots[j].fitted / groups[slots[j].leader_group].fitted


def fair_exposures(wishes: Floats, starts: Integers, targets: Floats, attention: Floats) -> Floats:
    """Each arm's exposure from a page, given each group's. It runs without compiling.

    Arms go group after group, and an absent one has a wish of 0.
    """
    sizes = np.diff(starts)
    filled = min(len(attention), int(np.count_nonzero(wishes)))
    tables: list[Any] = [
        new_table(Group, len(targets), target=targets),
        new_table(Slot, len(attention), attention=attention),
    ]
    groups, slots = (table.view(np.recarray) for table in tables)
    totals = np.add.reduceat(wishes, starts[:-1]).repeat(sizes)
    chances = np.divide(wishes, totals, out=np.zeros(len(wishes)), where=totals > 0)
    rank_slots(slots, filled)
    fit_chances(groups, slots, filled, chances, starts)
    return cast(Floats, chances * targets.repeat(sizes))


def _best_unfilled(groups: Table[Group]) -> int:
    best = -1
    for g in range(len(groups)):
        if not groups[g].is_filled and (best < 0 or groups[g].value > groups[best].value):
            best = g
    return best


def _raise_target(
    groups: Table[Group], slots: Table[Slot], filled: int, g: int, wish: float
) -> float:
    """By as much of `wish` as the group can reach beside the others; return how much."""
    if wish <= 0 or not groups[g].size:
        return 0.0
    arms, taken = groups[g].size, groups[g].target
    for other in range(len(groups) if arms < filled else 0):
        groups[other].is_counted = other == g or not groups[other].target
    # The sets that could limit it are those of the groups with the most exposure for each arm.
    while arms < filled:
        wish = min(wish, slots[arms - 1].reach - taken)
        densest, density = -1, 0.0
        for other in range(len(groups)):
            group = groups[other]
            if not group.is_counted and group.target > density * group.size:
                densest, density = other, group.target / group.size
        if densest < 0:
            break
        groups[densest].is_counted = True
        arms, taken = arms + groups[densest].size, taken + groups[densest].target
    groups[g].target += max(wish, 0.0)
    return max(wish, 0.0)


def _step_multipliers(groups: Table[Group], run: int) -> int:
    """One step in their logarithms, with Nesterov's momentum from the `run` of steps before it.

    The run starts again whenever it has overshot. Returns its new length.
    """
    slope = largest = 0.0
    for g in range(len(groups)):
        slope += (groups[g].target - groups[g].fitted) * groups[g].velocity
    run = 1 if slope < 0 else run + 1
    for g in range(len(groups)):
        group = groups[g]
        if group.target and group.fitted:
            step = math.log(group.target / group.fitted) + group.velocity * (run - 1) / (run + 2)
            group.velocity = min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
            group.multiplier *= math.exp(group.velocity)
            largest = max(largest, group.multiplier)
    for g in range(len(groups)):
        groups[g].multiplier = max(
            groups[g].multiplier / largest * (groups[g].target > 0), _NEARLY_NONE
        )
    return run


def _project(
    groups: Table[Group], slots: Table[Slot], filled: int, chances: Floats, starts: Integers
) -> float:
    """The reachable exposures nearest to the wishes. Returns the factor for all but the leaders.

    Of the largest wishes, the run that the best slots serve worst is scaled to fit them. Then the
    same is done with the wishes and slots that are left.
    """
    others, first, scale = _find_leaders(groups, slots, filled, chances, starts), 0, 0.0
    while first < filled:
        before = slots[first - 1].reach if first else 0.0
        wished, scale, last = 0.0, math.inf, first
        for j in range(first, filled):
            wished += slots[j].wish + (others if j == filled - 1 else 0.0)
            if slots[j].reach - before <= scale * wished:
                scale, last = (slots[j].reach - before) / wished, j
        for j in range(first, last + 1):
            slots[j].fitted = scale * slots[j].wish
        first = last + 1
    for g in range(len(groups)):
        groups[g].fitted = scale * groups[g].unlisted
    for j in range(filled):
        groups[slots[j].leader_group].fitted += slots[j].fitted
    return scale


def _find_leaders(
    groups: Table[Group], slots: Table[Slot], filled: int, chances: Floats, starts: Integers
) -> float:
    """List the `filled` largest wishes in order. Sum the rest by group, and return their sum."""
    for j in range(filled):
        slots[j].wish, slots[j].leader_group = 0.0, 0
    others = 0.0
    for g in range(len(groups)):
        groups[g].unlisted = 0.0
        for i in range(starts[g], starts[g + 1]):
            wish, j = groups[g].multiplier * chances[i], filled - 1
            if wish <= slots[j].wish:
                groups[g].unlisted, others = groups[g].unlisted + wish, others + wish
                continue
            groups[slots[j].leader_group].unlisted += slots[j].wish
            others += slots[j].wish
            while j and slots[j - 1].wish < wish:
                slot, above = slots[j], slots[j - 1]
                slot.wish = above.wish
                slot.leader = above.leader
                slot.leader_group = above.leader_group
                j -= 1
            slots[j].wish, slots[j].leader, slots[j].leader_group = wish, i, g
    return others
