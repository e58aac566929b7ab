"""Dealing the slots of a page.

With each page, every arm and every group earns its fair exposure as credit. From the best slot
down, the arm with the largest claim takes the slot, and it and its group pay the slot's attention.
An arm's claim is its own credit, a part of its group's, and whatever its group is short of its
floor or past its ceiling. By the arm's credit alone a group would fall far behind, and by the
group's first an arm would.
"""

import math

from bfray.bandit.scheduler.exposures import fit_chances, rank_slots, set_targets
from bfray.bandit.scheduler.state import NOBODY, Schedule
from bfray.bandit.scheduler.tree import credit_of, earn, most_owed_arm, total_rate, update_arm
from bfray.common.arrays import Integers

_GROUP_WEIGHT = 0.4  # In simulations, this kept both the arms and the groups closest.


def plan_pages(schedule: Schedule, starts: Integers) -> None:
    """After `adopt`. With fewer arms than slots, the page is short."""
    rules, groups, slots, present = schedule.rules[0], schedule.groups, schedule.slots, 0
    for g in range(len(groups)):
        present += groups[g].size
    if rules.filled != min(present, len(slots)):
        rules.filled = min(present, len(slots))
        rank_slots(slots, rules.filled)
    set_targets(schedule.ledger, groups, slots, rules.filled, rules.has_floors, True)
    fit_chances(groups, slots, rules.filled, schedule.chances, starts)


def deal_page(schedule: Schedule, is_given: bool) -> None:
    """Put an arm in each slot. If `is_given`, the slots hold a page that was decided elsewhere."""
    groups, slots, filled = schedule.groups, schedule.slots, schedule.rules[0].filled
    for g in range(len(groups)):
        group = groups[g]
        group.credit, group.due = group.credit + group.target, group.due + group.floor_part
        group.allowed += group.ceiling_part
        group.excess += max(group.target - group.ceiling_part, 0.0)
        if group.target and total_rate(schedule, group):
            earn(schedule, group, group.target)
    for j in range(filled):
        slot = slots[slots[j].position]
        i = slot.arm = slot.arm if is_given else _next_arm(schedule)
        arm = schedule.arms[i]
        group = groups[arm.group]
        arm.selected, arm.open, arm.is_barred = arm.selected + 1, arm.open + 1, True
        arm.exposure += slot.attention
        schedule.credits[i] -= slot.attention
        group.credit -= slot.attention
        group.exposure += slot.attention
        schedule.ledger[arm.group].pulls += 1
        update_arm(schedule, i)
    for j in range(filled):
        schedule.arms[slots[j].arm].is_barred = False
        update_arm(schedule, slots[j].arm)


def pass_pages(schedule: Schedule, pages: int) -> None:
    """Allot whole pages at once: each group and arm gets just its fair exposure."""
    for g in range(len(schedule.groups)):
        group = schedule.groups[g]
        group.exposure += pages * group.target
        group.due += pages * group.floor_part
        group.allowed += pages * group.ceiling_part
        group.excess += pages * max(group.target - group.ceiling_part, 0.0)


def _next_arm(schedule: Schedule) -> int:
    chosen, most = NOBODY, -math.inf
    for g in range(len(schedule.groups)):
        group = schedule.groups[g]
        i = most_owed_arm(schedule, group)
        if i != NOBODY:
            claim = credit_of(schedule, group, i) + _GROUP_WEIGHT * group.credit
            claim += max(group.due - group.exposure, 0.0)
            claim -= max(group.exposure - group.excess - group.allowed, 0.0)
            # A group that should get nothing is served only if the page needs it.
            claim -= 0.0 if group.target else 1e9
            if claim > most:
                chosen, most = i, claim
    return chosen
