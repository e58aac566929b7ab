"""Working out the exposure that each group and arm should get, of what a page can give.

An arm appears once on a page, so any j arms together get at most the attention of the j best slots.
"""

import math
from typing import Any, cast

import numpy as np

from bfray.bandit.rows import Table, new_table
from bfray.bandit.scheduler.ranking import make_heap, remove_top, replace_top
from bfray.bandit.scheduler.state import NOBODY, Group, Ledger, Slot
from bfray.common.arrays import Floats, Integers

_MOST_STEPS = 1000
_TOLERANCE = 1e-10
_LARGEST_STEP = 8.0  # in a multiplier's logarithm
_NEARLY_NONE = 1e-200


def rank_slots(slots: Table[Slot], filled: int) -> None:
    """Order the first `filled` slots by their attention."""
    for position in range(filled):
        j = position
        while j and slots[slots[j - 1].position].attention < slots[position].attention:
            slots[j].position = slots[j - 1].position
            j -= 1
        slots[j].position = position
    reach = 0.0
    for j in range(filled):
        reach += slots[slots[j].position].attention
        slots[j].reach = reach


def set_targets(
    ledger: Ledger,
    groups: Table[Group],
    slots: Table[Slot],
    filled: int,
    with_floors: bool,
    with_ceilings: bool,
) -> None:
    """Share a page among the groups: floors, then the policy's wishes, then in order of value."""
    whole = slots[filled - 1].reach
    free = whole
    for j in range(filled):
        slots[j].dense_group = NOBODY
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
        if keeps_ceilings or free > _TOLERANCE * whole:
            free = _fill_by_value(groups, slots, filled, free, keeps_ceilings)


def fit_chances(
    groups: Table[Group], slots: Table[Slot], filled: int, chances: Floats, starts: Integers
) -> None:
    """Move the chances within each group to the nearest that a page can meet with these targets.

    Each group's wishes are multiplied up or down until the nearest reachable exposures add up to
    its target.
    """
    whole = slots[filled - 1].reach
    largest = 0.0
    for g in range(len(groups)):
        group = groups[g]
        group.multiplier = max(group.target, _NEARLY_NONE)
        group.velocity = 0.0
        for i in range(starts[g], starts[g + 1]):
            largest = max(largest, group.target * chances[i])
    if largest <= whole / filled:
        return
    run = 0
    for step in range(_MOST_STEPS):
        scale = _project(groups, slots, filled, chances, starts)
        worst = 0.0
        for g in range(len(groups)):
            worst = max(worst, abs(groups[g].fitted - groups[g].target))
        if worst <= _TOLERANCE * whole or step == _MOST_STEPS - 1:
            break
        run = _step_multipliers(groups, run)
    for g in range(len(groups)):
        if groups[g].fitted:
            for i in range(starts[g], starts[g + 1]):
                chances[i] *= scale * groups[g].multiplier / groups[g].fitted
    for j in range(filled):
        chances[slots[j].leader] = slots[j].fitted / groups[slots[j].leader_group].fitted


def fair_exposures(wishes: Floats, starts: Integers, targets: Floats, attention: Floats) -> Floats:
    """Return each arm's exposure from a page, given each group's. This runs without compiling.

    Arms go group after group, and an absent one has a wish of 0.
    """
    sizes = np.diff(starts)
    filled = min(len(attention), int(np.count_nonzero(wishes)))
    groups = cast(Any, new_table(Group, len(targets), target=targets)).view(np.recarray)
    slots = cast(Any, new_table(Slot, len(attention), attention=attention)).view(np.recarray)
    totals = np.add.reduceat(wishes, starts[:-1]).repeat(sizes)
    chances = np.divide(wishes, totals, out=np.zeros(len(wishes)), where=totals > 0)
    rank_slots(slots, filled)
    fit_chances(groups, slots, filled, chances, starts)
    return cast(Floats, chances * targets.repeat(sizes))


def _fill_by_value(
    groups: Table[Group], slots: Table[Slot], filled: int, free: float, keeps_ceilings: bool
) -> float:
    """Give the `free` exposure to the groups in order of value. Return what none could take."""
    nearly_none = _TOLERANCE * _TOLERANCE * slots[filled - 1].reach
    if free <= nearly_none:
        return free
    waiting = 0
    for g in range(len(groups)):
        if groups[g].size:
            groups[waiting].priority = groups[g].value
            groups[waiting].ranked = g
            waiting += 1
    make_heap(groups, waiting)
    while waiting and free > nearly_none:
        g = groups[0].ranked
        waiting = remove_top(groups, waiting)
        most = groups[g].ceiling_part - groups[g].target if keeps_ceilings else free
        free -= _raise_target(groups, slots, filled, g, min(free, most))
    return free


def _raise_target(
    groups: Table[Group], slots: Table[Slot], filled: int, g: int, wish: float
) -> float:
    """Raise it by as much of `wish` as the group can reach beside the others. Return how much.

    The sets that could limit it are those of the densest groups, which have the most exposure for
    each arm. Once a set has as many arms as the page has slots, it limits nothing.
    """
    if wish <= 0 or not groups[g].size:
        return 0.0
    arms = groups[g].size
    taken = groups[g].target
    rank = 0
    while arms < filled and wish > 0:
        wish = min(wish, slots[arms - 1].reach - taken)
        if slots[rank].dense_group == g:
            rank += 1
        other = slots[rank].dense_group
        if other == NOBODY:
            break
        arms += groups[other].size
        taken += groups[other].target
        rank += 1
    if wish <= 0:
        return 0.0
    groups[g].target += wish
    _list_by_density(groups, slots, filled, g)
    return wish


def _list_by_density(groups: Table[Group], slots: Table[Slot], filled: int, g: int) -> None:
    """Move a group whose target has risen to its place among the `filled` densest groups."""
    rank = 0
    while rank < filled - 1 and slots[rank].dense_group != g and slots[rank].dense_group != NOBODY:
        rank += 1
    last = slots[rank].dense_group
    if last != g and last != NOBODY and not _is_denser(groups, g, last):
        return
    while rank and _is_denser(groups, g, slots[rank - 1].dense_group):
        slots[rank].dense_group = slots[rank - 1].dense_group
        rank -= 1
    slots[rank].dense_group = g


def _is_denser(groups: Table[Group], g: int, other: int) -> bool:
    """Compare two groups' exposure for each arm. A tie goes to the first group."""
    first = groups[min(g, other)]
    second = groups[max(g, other)]
    is_second_denser = second.target > first.target / first.size * second.size
    return is_second_denser == (g > other)


def _step_multipliers(groups: Table[Group], run: int) -> int:
    """Take a step in their logarithms, with Nesterov's momentum from the `run` of steps before.

    The run starts again whenever it has overshot. Returns its new length.
    """
    slope = 0.0
    for g in range(len(groups)):
        slope += (groups[g].target - groups[g].fitted) * groups[g].velocity
    run = 1 if slope < 0 else run + 1
    largest = 0.0
    for g in range(len(groups)):
        group = groups[g]
        if group.target and group.fitted:
            step = math.log(group.target / group.fitted) + group.velocity * (run - 1) / (run + 2)
            group.velocity = min(max(step, -_LARGEST_STEP), _LARGEST_STEP)
            group.multiplier *= math.exp(group.velocity)
            largest = max(largest, group.multiplier)
    for g in range(len(groups)):
        group = groups[g]
        group.multiplier = max(group.multiplier / largest * (group.target > 0), _NEARLY_NONE)
    return run


def _project(
    groups: Table[Group], slots: Table[Slot], filled: int, chances: Floats, starts: Integers
) -> float:
    """Find the reachable exposures nearest the wishes. Return the factor for all but the leaders.

    Of the largest wishes, the run that the best slots serve worst is scaled to fit them. Then the
    same is done with the wishes and slots that are left.
    """
    others = _find_leaders(groups, slots, filled, chances, starts)
    first = 0
    scale = 0.0
    while first < filled:
        before = slots[first - 1].reach if first else 0.0
        wished = 0.0
        scale = math.inf
        last = first
        for j in range(first, filled):
            wished += slots[j].wish + (others if j == filled - 1 else 0.0)
            if slots[j].reach - before <= scale * wished:
                scale = (slots[j].reach - before) / wished
                last = j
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
    """List the `filled` largest wishes in order. Sum the rest by group, and return their sum.

    The heap holds the leaders so far with their signs turned, so that its top is the next to go:
    the smallest wish, and of equal ones the last arm.
    """
    for j in range(filled):
        slots[j].priority = 0.0
        slots[j].ranked = 0
    others = 0.0
    for g in range(len(groups)):
        groups[g].unlisted = 0.0
        for i in range(starts[g], starts[g + 1]):
            wish = groups[g].multiplier * chances[i]
            least = -slots[0].priority
            if wish <= least:
                groups[g].unlisted += wish
            else:
                groups[_group_of(starts, -slots[0].ranked)].unlisted += least
                replace_top(slots, filled, -wish, -i)
            others += min(wish, least)
    for j in range(filled - 1, -1, -1):
        slots[j].wish = abs(slots[0].priority)
        if slots[j].wish:
            slots[j].leader = -slots[0].ranked
        slots[j].leader_group = _group_of(starts, -slots[0].ranked)
        remove_top(slots, j + 1)
    return others


def _group_of(starts: Integers, i: int) -> int:
    """Find an arm's group by bisection."""
    low = 0
    high = len(starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        if starts[middle] <= i:
            low = middle
        else:
            high = middle
    return low
