"""Turning a policy's choice into the plan by which rounds are given out."""

import math

from bfray.bandit.rows import copy_rows
from bfray.bandit.scheduler.floors import reserve
from bfray.bandit.scheduler.state import Schedule
from bfray.bandit.seen import COUNT, TOTAL, WEIGHT, Known
from bfray.common.arrays import Floats

# Where an arm can be needed although the policy gives it nothing, it has this times the top weight.
LEAST_CHANCE = 1e-12


def announce(schedule: Schedule, known: Known, rounds: int) -> int:
    """Note who is present and what each group is owed of `rounds`; return the free rounds."""
    rules, rehearsal, free = schedule.rules[0], schedule.spare_ledger, rounds
    for g in range(len(rehearsal)):
        size = 0
        for j in range(known.starts[g], known.starts[g + 1]):
            size += known.present[j]
        schedule.groups[g].size, schedule.ledger[g].is_present = size, size > 0
    copy_rows(schedule.ledger, rehearsal)
    if rules.has_floors and not rules.has_pages:
        reserve(rules, rehearsal, rounds)
    for g in range(len(rehearsal)):
        account = rehearsal[g]
        if rules.has_pages:
            account.owed = (
                int(account.numerator / account.denominator * rounds) * account.is_present
            )
        known.owed[g] = account.owed * rules.has_floors
        free -= known.owed[g]
    return free


def adopt(
    schedule: Schedule, known: Known, weights: Floats, free: Floats, free_rounds: int, means: Floats
) -> bool:
    """False if `PolicyFunction.check` would refuse the choice. `means` is empty unless known."""
    rules, groups = schedule.rules[0], schedule.groups
    top = _share_free_rounds(schedule, free)
    is_valid = top > 0 or (top == 0 and free_rounds == 0)
    least = LEAST_CHANCE if rules.has_limits or rules.has_pages else 0.0
    for g in range(len(groups)):
        top = _share_group(known, weights, schedule.chances, g, least)
        gets_rounds = known.owed[g] > 0 or (free_rounds > 0 and free[g] > 0 and groups[g].size > 0)
        is_valid &= top > 0 or (top == 0 and not gets_rounds)
        if least or rules.has_ceilings:
            groups[g].value = _value(known, schedule.chances, g, means)
    return is_valid


def _share_free_rounds(schedule: Schedule, free: Floats) -> float:
    """Among the groups present, equally if none has weight. Returns the top weight, or −1."""
    groups = schedule.groups
    top = top_present = total = 0.0
    for g in range(len(groups)):
        if not 0 <= free[g] < math.inf:
            return -1.0
        top, top_present = max(top, free[g]), max(top_present, free[g] * (groups[g].size > 0))
    for g in range(len(groups)):
        groups[g].free_chance = 0.0
        if groups[g].size:
            groups[g].free_chance = free[g] / top_present if top_present else 1.0
        total += groups[g].free_chance
    for g in range(len(groups) if total else 0):
        groups[g].free_chance *= 1 / total
    return top


def _share_group(known: Known, weights: Floats, chances: Floats, g: int, least: float) -> float:
    """The same for one group's arms, each times its own weight."""
    first, end, present = known.starts[g], known.starts[g + 1], known.present
    top = top_present = total = 0.0
    for j in range(first, end):
        if not 0 <= weights[j] < math.inf:
            return -1.0
        top, top_present = max(top, weights[j]), max(top_present, weights[j] * present[j])
    for j in range(first, end):
        chance = max(weights[j] / top_present, least) if top_present else 1.0
        chances[j] = chance * known.records[WEIGHT, j] if present[j] else 0.0
        total += chances[j]
    scale = 1 / total if total else 0.0
    for j in range(first, end):
        chances[j] *= scale
    return top


def _value(known: Known, chances: Floats, g: int, means: Floats) -> float:
    """An arm starts as average for its group, and a group with no rewards as the best."""
    records, arms = known.records, range(known.starts[g], known.starts[g + 1])
    count = total = value = 0.0
    for j in arms:
        count, total = count + records[COUNT, j], total + records[TOTAL, j]
    pooled = total / count if count else 1.0
    for j in arms:
        mean = means[j] if len(means) else (records[TOTAL, j] + pooled) / (records[COUNT, j] + 1)
        value += chances[j] * mean
    return value
