"""Rounds that were allotted at once are put into an order that keeps the rules in each."""

import numpy as np

from bfray.bandit.random import HasStream, uniform
from bfray.bandit.scheduler.allot import Allotment
from bfray.bandit.scheduler.floors import FREE, owed_group, pass_rounds
from bfray.bandit.scheduler.groups import choose_group, serve_group
from bfray.bandit.scheduler.state import Ledger, Schedule
from bfray.bandit.scheduler.tree import draw_arm, earn, most_owed_arm, update_arm
from bfray.common.arrays import Floats
from bfray.common.limits import NEVER


def next_allotted(schedule: Schedule, left: Allotment, owner: HasStream) -> int:
    """Take the next round out of those `left`, and return its arm.

    `schedule` is as it was before they were allotted, but with the `owed` that they paid. Its
    trees hold the plan's chances for turns, and otherwise each arm's pulls.
    """
    rules = schedule.rules[0]
    if rules.has_ceilings:
        g, is_owed = choose_group(rules, schedule.ledger, schedule.groups, uniform(rules))
        serve_group(rules, schedule.ledger, g, is_owed)
    elif rules.has_floors:
        g = next_group(schedule.ledger, rules.by_debt, left.rounds, owner)
    else:  # The run itself may follow this order, to see whether a floor was broken in it.
        g = next_group(schedule.ledger, False, left.rounds, rules)
    group = schedule.groups[g]
    if rules.by_turns:
        earn(schedule, group, 1.0)
        i = most_owed_arm(schedule, group)
        schedule.credits[i] -= 1.0
        schedule.arms[i].is_barred = left.pulls[i] <= 1
    else:
        i = draw_arm(schedule, group, np.floor(uniform(owner) * left.rounds[g]))
        schedule.arms[i].chance -= 1.0
    update_arm(schedule, i)
    left.rounds[g] -= 1
    left.pulls[i] -= 1
    return i


def next_group(ledger: Ledger, by_debt: bool, rounds: Floats, owner: HasStream) -> int:
    """Order the owed rounds by the floors' rule, and the others at random."""
    free = 0.0
    for g in range(len(ledger)):
        free += rounds[g] - ledger[g].owed
        if ledger[g].owed == 0:
            ledger[g].credited = NEVER
    chosen = owed_group(ledger, by_debt)
    pass_rounds(ledger, 1)
    if chosen == FREE and free:
        spot = np.floor(uniform(owner) * free)
        while spot >= 0:
            chosen += 1
            spot -= rounds[chosen] - ledger[chosen].owed
        return chosen
    while chosen == FREE or ledger[chosen].owed == 0:  # Only pulls that are not yet due are left.
        chosen += 1
    ledger[chosen].owed -= 1
    ledger[chosen].credited += 1
    return chosen
