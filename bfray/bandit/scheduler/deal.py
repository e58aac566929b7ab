"""Dealing gives out one round at a time."""

from bfray.bandit.random import uniform
from bfray.bandit.scheduler.groups import choose_group, serve_group
from bfray.bandit.scheduler.state import NOBODY, Schedule
from bfray.bandit.scheduler.tree import (
    draw_arm,
    earn,
    is_full,
    most_owed_arm,
    total_rate,
    update_arm,
)
from bfray.common.limits import NEVER


def deal_round(schedule: Schedule, given: int) -> tuple[int, float, bool]:
    """Return the arm or NOBODY, its chance given its group, and whether a floor was due the round.

    If `given` is an arm, the round was decided elsewhere and goes to it.
    """
    rules = schedule.rules[0]
    ledger = schedule.ledger
    if rules.has_limits and not _mark_full_groups_absent(schedule) and given == NOBODY:
        return NOBODY, 0.0, False
    group_draw = uniform(rules)
    arm_draw = uniform(rules)
    g, is_owed = choose_group(rules, ledger, schedule.groups, group_draw)
    if given != NOBODY:
        is_owed = is_owed and g == schedule.arms[given].group
        g = schedule.arms[given].group
    serve_group(rules, ledger, g, is_owed)
    for other in range(len(ledger)):
        ledger[other].missed += int(not ledger[other].is_present)

    group = schedule.groups[g]
    total = total_rate(schedule, group)
    takes_turn = rules.by_turns and total > 0
    i = given
    chance = 1.0
    if takes_turn:
        earn(schedule, group, 1.0)
        if given == NOBODY:
            i = most_owed_arm(schedule, group)
        schedule.credits[i] -= 1.0
    elif given == NOBODY:
        i = draw_arm(schedule, group, arm_draw * total)
        chance = schedule.arms[i].rate / total
    arm = schedule.arms[i]
    arm.selected += 1
    arm.open += 1
    arm.recent += int(arm.quota < NEVER)
    if takes_turn or is_full(arm):
        update_arm(schedule, i)
    return i, chance, is_owed


def release(schedule: Schedule, i: int, finished: int, left_quota: int) -> None:
    """Note that so many of an arm's decisions are finished, and so many have left its quota."""
    arm = schedule.arms[i]
    was_full = is_full(arm)
    arm.open -= finished
    arm.recent -= left_quota
    if was_full or is_full(arm):
        update_arm(schedule, i)


def _mark_full_groups_absent(schedule: Schedule) -> bool:
    """Count a group whose arms are all full as absent. Return whether any group is present."""
    is_anyone_free = False
    for g in range(len(schedule.ledger)):
        if schedule.groups[g].leaves:
            schedule.ledger[g].is_present = total_rate(schedule, schedule.groups[g]) > 0
        is_anyone_free |= schedule.ledger[g].is_present
    return is_anyone_free
