"""Allotting gives out many rounds at once, at a cost that ignores how many."""

import math
from typing import NamedTuple

import numpy as np

from bfray.bandit.random import HasStream, skip_draws, uniform
from bfray.bandit.rows import copy_rows
from bfray.bandit.samplers import condition, multinomial
from bfray.bandit.scheduler.floors import pass_rounds, reserve
from bfray.bandit.scheduler.groups import choose_group, serve_group
from bfray.bandit.scheduler.state import NEGLIGIBLE, Account, Rules, Schedule
from bfray.common.arrays import Floats, Integers

_MOST_STEPS = 60


class Allotment(NamedTuple):
    rounds: Floats  # that each group got
    pulls: Floats  # that each arm got


class Odds(NamedTuple):
    """These are the plan's chances, as `multinomial` takes them."""

    groups: Floats
    arms: Floats


def prepare(schedule: Schedule, odds: Odds, starts: Integers) -> None:
    """Work out the odds. This is needed once for each plan."""
    for g in range(len(schedule.groups)):
        odds.groups[g] = schedule.groups[g].free_chance
        if not schedule.rules[0].by_turns:
            condition(schedule.chances, odds.arms, starts[g], starts[g + 1])
    condition(odds.groups, odds.groups, 0, len(schedule.groups))


def allot_groups(
    schedule: Schedule, odds: Odds, given: Floats, rounds: int, owner: HasStream
) -> int:
    """Give each group its rounds, where there are no ceilings.

    Return the least of pulls − floor within those rounds, if that is below 0.
    """
    rules = schedule.rules[0]
    ledger = schedule.ledger
    least_slack = 0
    free = rounds
    if rules.has_floors:
        least_slack = reserve(rules, ledger, rounds)
    else:
        pass_rounds(ledger, rounds)
    for g in range(len(ledger)):
        free -= ledger[g].owed
    multinomial(owner, float(free), odds.groups, given, 0, len(given))
    for g in range(len(ledger)):
        given[g] += ledger[g].owed
        ledger[g].pulls += int(given[g])
    return least_slack


def deal_groups(schedule: Schedule, given: Floats, rounds: int) -> int:
    """Do the same under ceilings."""
    ledger = schedule.ledger
    for g in range(len(ledger)):
        given[g] = -ledger[g].pulls
    least_slack = _deal_groups(schedule, rounds)
    for g in range(len(ledger)):
        given[g] += ledger[g].pulls
    return least_slack


def allot_arms(
    schedule: Schedule, odds: Odds, allotment: Allotment, starts: Integers, owner: HasStream
) -> None:
    """Share the rounds that each group was given among its arms."""
    for g in range(len(allotment.rounds)):
        first = starts[g]
        end = starts[g + 1]
        if schedule.rules[0].by_turns:
            _allot_turns(schedule, allotment.pulls, first, end, allotment.rounds[g])
        else:
            multinomial(owner, allotment.rounds[g], odds.arms, allotment.pulls, first, end)


def _deal_groups(schedule: Schedule, rounds: int) -> int:
    """Deal the rounds among the groups one by one, but skip a pattern once it must repeat.

    It can only repeat if the free rounds have a single favourite, so that no luck is involved.
    """
    rules = schedule.rules[0]
    ledger = schedule.ledger
    earlier = schedule.spare_ledger
    favourites = 0
    for g in range(len(ledger)):
        favourites += int(schedule.groups[g].free_chance > 0)
    least_slack = 0
    period = ledger[0].denominator
    length = 0  # the rounds since `earlier`
    longest = period
    next_look = period
    copy_rows(ledger, earlier)
    while rounds:
        g, is_owed = choose_group(rules, ledger, schedule.groups, uniform(rules))
        serve_group(rules, ledger, g, is_owed)
        ledger[g].owed += int(is_owed)
        rounds -= 1
        length += 1
        for g in range(len(ledger)):
            least_slack = min(least_slack, ledger[g].pulls - ledger[g].floor)
        if length == next_look and favourites == 1:
            repeats = rounds // length
            for g in range(len(ledger)):
                repeats = min(repeats, _safe_repeats(rules, earlier[g], ledger[g], length, repeats))
            if repeats:
                for g in range(len(ledger)):
                    _repeat(earlier[g], ledger[g], repeats)
            skip_draws(rules, repeats * length)
            rounds -= repeats * length
            # A pattern may be several periods long, so the comparison reaches ever further back.
            if repeats or length >= longest:
                copy_rows(ledger, earlier)
                length = 0
                longest = period if repeats else 2 * longest
            next_look = length + period
    return least_slack


def _safe_repeats(rules: Rules, before: Account, now: Account, length: int, most: int) -> int:
    """Return how often the last `length` rounds can repeat before this group makes them differ."""
    debt_growth = (now.floor - now.credited) - (before.floor - before.credited)
    room_growth = now.room - before.room
    pulls = now.pulls - before.pulls
    if not rules.has_floors or not now.numerator:
        debt_growth = 0
    elif now.head_start != before.head_start:
        return 0
    if now.room_part != before.room_part or (rules.is_steady and (debt_growth or room_growth)):
        return 0
    if (debt_growth and now.owed != before.owed) or (room_growth and before.room < pulls):
        return 0
    if debt_growth > 0:
        most = min(most, (now.credited - now.floor - 1 - length) // debt_growth)
    if room_growth < 0:
        most = min(most, (now.room - pulls) // -room_growth)
    return max(most, 0)


def _repeat(before: Account, now: Account, repeats: int) -> None:
    now.floor += repeats * (now.floor - before.floor)
    now.credited += repeats * (now.credited - before.credited)
    now.pulls += repeats * (now.pulls - before.pulls)
    now.owed += repeats * (now.owed - before.owed)
    now.room += repeats * (now.room - before.room)
    now.excess += repeats * (now.excess - before.excess)


def _allot_turns(schedule: Schedule, pulls: Floats, first: int, end: int, rounds: float) -> None:
    """Each arm earns its share, and the rounds go to the most credit: ⌊credit + level⌋ to each."""
    credits = schedule.credits
    chances = schedule.chances
    arms = 0
    for i in range(first, end):
        credits[i] += rounds * chances[i]
        arms += chances[i] > NEGLIGIBLE
    # The level that gives out just `rounds` is between `low` and `high`.
    low = -math.inf
    high = math.inf
    level = 0.5
    gain = 1.0
    short = 0.0
    for _ in range(_MOST_STEPS):
        short = rounds - _pulls_at(schedule, pulls, first, end, level if rounds else low)
        if short == 0:
            break
        if short > 0:
            low = level
        else:
            high = level
        level += gain * short / arms
        gain *= 1.5
        if not low < level < high:
            level = (low + high) / 2
    if short != 0:  # Some credits are exactly equal, and the first of those arms go first.
        short = rounds - _pulls_at(schedule, pulls, first, end, low)
        for i in range(first, end):
            if short > 0 and chances[i] > NEGLIGIBLE and np.floor(credits[i] + high) > pulls[i]:
                pulls[i] += 1
                short -= 1
    for i in range(first, end):
        credits[i] -= pulls[i]


def _pulls_at(schedule: Schedule, pulls: Floats, first: int, end: int, level: float) -> float:
    credits = schedule.credits
    chances = schedule.chances
    total = 0
    for i in range(np.uint64(first), np.uint64(end)):
        count = int(max(credits[i] + level, 0.0)) if chances[i] > NEGLIGIBLE else 0
        pulls[i] = count
        total += count
    return float(total)
