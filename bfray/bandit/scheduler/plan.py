"""A policy's choice becomes the *plan* by which rounds are given out."""

import math

from bfray.bandit.rows import copy_rows
from bfray.bandit.scheduler.floors import reserve
from bfray.bandit.scheduler.state import Schedule
from bfray.bandit.seen import ArmRow, Known
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.common.arrays import Floats

# Where an arm can be needed although the policy gives it nothing, it has this times the top weight.
LEAST_CHANCE = 1e-12
# If a group's chances add up to less than this, the policy favours arms with a weight of 0.
_LEAST_TOTAL = 1e-9
_INVALID = -1.0  # in place of the largest of some weights


def announce(schedule: Schedule, known: Known, rounds: int) -> int:
    """Note who is present and what each group is owed of `rounds`. Return the free rounds."""
    rules = schedule.rules[0]
    note_presence(schedule, known)
    copy_rows(schedule.ledger, schedule.spare_ledger)
    if rules.has_floors and not rules.has_pages:
        reserve(rules, schedule.spare_ledger, rounds)
    return show_owed(schedule, known, rounds)


def note_presence(schedule: Schedule, known: Known) -> None:
    """Count the arms that are present in each group."""
    for g in range(len(schedule.ledger)):
        size = 0
        for j in range(known.starts[g], known.starts[g + 1]):
            size += known.present[j]
        schedule.groups[g].size = size
        schedule.ledger[g].is_present = size > 0


def show_owed(schedule: Schedule, known: Known, rounds: int) -> int:
    """Show the policy what the spare ledger says each group is owed. Return the free rounds."""
    rules = schedule.rules[0]
    free = rounds
    for g in range(len(schedule.spare_ledger)):
        account = schedule.spare_ledger[g]
        if rules.has_pages:
            floor = int(account.numerator / account.denominator * rounds)
            account.owed = floor * account.is_present
        known.owed[g] = account.owed * rules.has_floors
        free -= known.owed[g]
    return free


def adopt(
    schedule: Schedule, known: Known, weights: Floats, free: Floats, free_rounds: int, means: Floats
) -> bool:
    """Make the plan, and return False if `PolicyFunction.check` would refuse the choice.

    `means` is empty unless the policy is told the true ones.
    """
    rules = schedule.rules[0]
    groups = schedule.groups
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
    """Share them among the groups present, equally if none has weight. Return the top weight."""
    groups = schedule.groups
    top = 0.0
    top_present = 0.0
    for g in range(len(groups)):
        if not 0 <= free[g] < math.inf:
            return _INVALID
        top = max(top, free[g])
        top_present = max(top_present, free[g] * (groups[g].size > 0))
    total = 0.0
    for g in range(len(groups)):
        groups[g].free_chance = 0.0
        if groups[g].size:
            groups[g].free_chance = free[g] / top_present if top_present else 1.0
        total += groups[g].free_chance
    if total:
        for g in range(len(groups)):
            groups[g].free_chance *= 1 / total
    return top


def _share_group(known: Known, weights: Floats, chances: Floats, g: int, least: float) -> float:
    """Share a group's rounds by the policy's weights times the arms' own. Return the top weight."""
    first = known.starts[g]
    end = known.starts[g + 1]
    top = 0.0
    top_present = 0.0
    for j in range(first, end):
        if not 0 <= weights[j] < math.inf:
            return _INVALID
        top = max(top, weights[j])
        top_present = max(top_present, weights[j] * known.present[j])
    total = 0.0
    for j in range(first, end):
        chance = max(weights[j] / top_present, least) if top_present else 1.0
        chances[j] = chance * known.records[ArmRow.WEIGHT, j] if known.present[j] else 0.0
        total += chances[j]
    if 0 < total < _LEAST_TOTAL:
        total = _pass_over_weightless(known, weights, chances, g, least, total)
    scale = 1 / total if total else 0.0
    for j in range(first, end):
        chances[j] *= scale
    return top


def _pass_over_weightless(
    known: Known, weights: Floats, chances: Floats, g: int, least: float, total: float
) -> float:
    """Share the group as if the policy had not seen its arms of weight 0. Return the new total."""
    arms = range(known.starts[g], known.starts[g + 1])
    top = -1.0
    has_weightless = False
    for j in arms:
        if known.present[j] and known.records[ArmRow.WEIGHT, j] > LEAST_WEIGHT:
            top = max(top, weights[j])
        else:
            has_weightless |= known.present[j]
    if top < 0 or not has_weightless:
        return total
    total = 0.0
    for j in arms:
        chance = max(min(weights[j] / top, 1.0), least) if top else 1.0
        chances[j] = chance * known.records[ArmRow.WEIGHT, j] if known.present[j] else 0.0
        total += chances[j]
    return total


def _value(known: Known, chances: Floats, g: int, means: Floats) -> float:
    """Estimate the mean reward of a group's rounds.

    An arm starts as average for its group, and a group with no rewards as the best.
    """
    records = known.records
    arms = range(known.starts[g], known.starts[g + 1])
    count = 0.0
    total = 0.0
    for j in arms:
        count += records[ArmRow.COUNT, j]
        total += records[ArmRow.TOTAL, j]
    pooled = total / count if count else 1.0
    value = 0.0
    for j in arms:
        mean = (
            means[j]
            if len(means)
            else (records[ArmRow.TOTAL, j] + pooled) / (records[ArmRow.COUNT, j] + 1)
        )
        value += chances[j] * mean
    return value
