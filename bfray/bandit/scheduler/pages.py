"""Dealing the slots of a page.

With each page, every arm and every group earns its fair exposure as credit. From the best slot
down, the arm with the largest claim takes the slot, and it and its group pay the slot's attention.
An arm's claim is its own credit, a part of its group's, and whatever its group is short of its
floor or past its ceiling. By the arm's credit alone a group would fall far behind, and by the
group's first an arm would.
"""

import math

from bfray.bandit.scheduler.exposures import fit_chances, rank_slots, set_targets
from bfray.bandit.scheduler.ranking import make_heap, replace_top
from bfray.bandit.scheduler.state import NOBODY, Group, Schedule
from bfray.bandit.scheduler.tree import credit_of, earn, most_owed_arm, total_rate, update_arm
from bfray.common.arrays import Integers

_GROUP_WEIGHT = 0.4  # In simulations, this kept both the arms and the groups closest.
_LAST_RESORT = 1e9  # A group that should get nothing is served only if the page needs it.


def plan_pages(schedule: Schedule, starts: Integers) -> None:
    """Fit the plan that `adopt` made to a page."""
    plan_targets(schedule)
    fit_chances(schedule.groups, schedule.slots, schedule.rules[0].filled, schedule.chances, starts)


def plan_targets(schedule: Schedule) -> None:
    """Share a page among the groups. With fewer arms than slots, the page is short."""
    rules = schedule.rules[0]
    groups = schedule.groups
    slots = schedule.slots
    present = 0
    for g in range(len(groups)):
        present += groups[g].size
    if rules.filled != min(present, len(slots)):
        rules.filled = min(present, len(slots))
        rank_slots(slots, rules.filled)
    set_targets(schedule.ledger, groups, slots, rules.filled, rules.has_floors, True)


def deal_page(schedule: Schedule, is_given: bool) -> None:
    """Put an arm in each slot. If `is_given`, the slots hold a page that was decided elsewhere."""
    groups = schedule.groups
    slots = schedule.slots
    filled = schedule.rules[0].filled
    for g in range(len(groups)):
        group = groups[g]
        group.credit += group.target
        group.due += group.floor_part
        group.allowed += group.ceiling_part
        group.excess += max(group.target - group.ceiling_part, 0.0)
        if group.target and total_rate(schedule, group):
            earn(schedule, group, group.target)
        group.priority = _claim(schedule, group)
        group.ranked = g
    make_heap(groups, len(groups))
    for j in range(filled):
        slot = slots[slots[j].position]
        first = groups[0].ranked
        if not is_given:
            slot.arm = most_owed_arm(schedule, groups[first])
        _charge(schedule, slot.arm, slot.attention)
        # A slot changes the claim of no group but the one that takes it.
        replace_top(groups, len(groups), _claim(schedule, groups[first]), first)
    for j in range(filled):
        schedule.arms[slots[j].arm].is_barred = False
        update_arm(schedule, slots[j].arm)


def pass_pages(schedule: Schedule, pages: int) -> None:
    """Allot whole pages at once, of which each group gets just its fair exposure."""
    for g in range(len(schedule.groups)):
        group = schedule.groups[g]
        group.exposure += pages * group.target
        group.due += pages * group.floor_part
        group.allowed += pages * group.ceiling_part
        group.excess += pages * max(group.target - group.ceiling_part, 0.0)


def _charge(schedule: Schedule, i: int, attention: float) -> None:
    """Make an arm and its group pay for a slot, and keep the arm off the rest of the page."""
    arm = schedule.arms[i]
    arm.selected += 1
    arm.open += 1
    arm.is_barred = True
    arm.exposure += attention
    schedule.credits[i] -= attention
    group = schedule.groups[arm.group]
    group.credit -= attention
    group.exposure += attention
    schedule.ledger[arm.group].pulls += 1
    update_arm(schedule, i)


def _claim(schedule: Schedule, group: Group) -> float:
    """Return the claim of the group's first arm in line to the next slot."""
    i = most_owed_arm(schedule, group)
    if i == NOBODY:
        return -math.inf
    claim = credit_of(schedule, group, i) + _GROUP_WEIGHT * group.credit
    if schedule.rules[0].has_floors:
        claim += max(group.due - group.exposure, 0.0)
    claim -= max(group.exposure - group.excess - group.allowed, 0.0)
    return claim if group.target else claim - _LAST_RESORT
