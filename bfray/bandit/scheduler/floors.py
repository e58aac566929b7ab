"""Floors say which rounds are owed to which group. Integers decide everything.

A group's floor is ⌊β_g s⌋, where s counts the rounds in which it was present. Its *debt* is β_g s
less the pulls credited to it, and a floor holds while the debt is under 1. With total floors every
pull is credited. With steady floors only owed pulls are, so that the debt stays above −1 too;
but a group that is present alone, or under ceilings, is credited right up to that bound.
"""

import math

import numpy as np

from bfray.bandit.scheduler.state import Account, Ledger, Rules
from bfray.common.limits import NEVER

FREE = -1  # This stands for no group.


def owed_group(ledger: Ledger, by_debt: bool) -> int:
    """Return the group that must get the next round, or FREE."""
    chosen = FREE
    most_urgent = -NEVER
    for g in range(len(ledger)):
        if is_owed_next(ledger[g]):
            urgency = urgency_of(ledger[g], by_debt)
            if urgency > most_urgent:
                chosen = g
                most_urgent = urgency
    return chosen


def is_owed_next(account: Account) -> bool:
    """Return whether the group will be in debt once the next round has passed."""
    if not account.is_present or not account.numerator or account.credited > account.floor + 1:
        return False
    return debt_of(account) + account.numerator > 0


def urgency_of(account: Account, by_debt: bool) -> int:
    """Rank an owed group by its debt after the next round, or else by its deadline."""
    debt = debt_of(account)
    if by_debt:
        return debt + account.numerator
    return int((debt - account.denominator) // account.numerator)


def debt_of(account: Account) -> int:
    """Return the debt times the denominator. Whole rounds are capped, to stay within 64 bits."""
    behind = max(min(account.floor - account.credited, 2), -2)
    return int(behind * account.denominator + account.remainder - account.head_start)


def pass_rounds(ledger: Ledger, rounds: int) -> None:
    """Raise the floor of each group that is present."""
    for g in range(len(ledger)):
        account = ledger[g]
        if account.is_present:
            account.floor, account.remainder = floor_after(account, rounds)


def floor_after(account: Account, rounds: int) -> tuple[int, int]:
    """Return the floor and its remainder after so many more rounds.

    A float's guess is corrected by the remainder, which is exact although its terms wrap round.
    """
    guess = 0 if rounds == 1 else int(account.numerator / account.denominator * rounds)
    growth = np.uint64(account.numerator) * np.uint64(rounds)
    growth -= np.uint64(account.denominator) * np.uint64(guess)
    floor = account.floor + guess
    remainder = account.remainder + int(np.int64(growth))
    while remainder >= account.denominator:
        floor += 1
        remainder -= account.denominator
    if remainder < 0:
        return floor - 1, remainder + account.denominator
    return floor, remainder


def credit_to_the_limit(account: Account) -> None:
    """Leave the group's debt just above −1."""
    account.credited = account.floor + int(account.remainder > 0)
    account.head_start = (account.remainder - 1) % account.denominator


def lone_group(ledger: Ledger) -> int:
    """Return the only group that is present, or FREE."""
    lone = FREE
    count = 0
    for g in range(len(ledger)):
        if ledger[g].is_present:
            lone = g
            count += 1
    return lone if count == 1 else FREE


def reserve(rules: Rules, ledger: Ledger, rounds: int) -> int:
    """Pass `rounds`, and credit each group those that it is `owed` of them.

    Returns the least of pulls − floor within them, if that is below 0.
    """
    for g in range(len(ledger)):
        ledger[g].owed = 0
        ledger[g].owed_before = 0
    if rules.is_steady or rules.has_absences:
        return _walk(ledger, rounds, rules.is_steady, rules.by_debt)
    excess = pay_rounded_up(ledger, rounds) - rounds
    if excess > 0:
        _put_off(ledger, excess)
    return 0


def pay(account: Account, pulls: int) -> None:
    """Give the group so many owed pulls."""
    account.credited += pulls
    account.owed += pulls


def pay_rounded_up(ledger: Ledger, rounds: int) -> int:
    """Pass `rounds` and bring every group to ⌈β_g s⌉. Return the pulls that this takes."""
    total = 0
    for g in range(len(ledger)):
        pulls = _short_of_rounded_up(ledger[g], rounds)
        pay(ledger[g], pulls)
        total += pulls
    pass_rounds(ledger, rounds)
    return total


def rounded_up_fits(ledger: Ledger, rounds: int) -> bool:
    """Return whether `rounds` are enough for `pay_rounded_up`."""
    total = 0
    for g in range(len(ledger)):
        total += _short_of_rounded_up(ledger[g], rounds)
    return total <= rounds


def memory_of(ledger: Ledger) -> int:
    """Return the rounds within which the rule forgets what came before a free round."""
    denominator = ledger[0].denominator
    unclaimed = denominator
    for g in range(len(ledger)):
        unclaimed -= ledger[g].numerator * ledger[g].is_present
    return math.ceil(min((2 * len(ledger) + 2) * (denominator / max(unclaimed, 1e-9)), 1e15))


def skip_periods(ledger: Ledger, left: int) -> int:
    """At the end of a period, skip the later ones that must repeat it. Return their rounds.

    A period has as many rounds as the denominator. It repeats if each group had just its share.
    """
    period = ledger[0].denominator
    periods = left // period
    for g in range(len(ledger)):
        account = ledger[g]
        if account.owed - account.owed_before != account.numerator * account.is_present:
            periods = 0
    for g in range(len(ledger)):
        account = ledger[g]
        pulls = periods * account.numerator * account.is_present
        pay(account, pulls)
        account.floor += pulls
        account.owed_before = account.owed
    return periods * period


def _short_of_rounded_up(account: Account, rounds: int) -> int:
    floor, remainder = floor_after(account, rounds)
    rounded_up = floor + int(remainder > account.head_start)
    return max(rounded_up - int(account.credited), 0) if account.is_present else 0


def _put_off(ledger: Ledger, excess: int) -> None:
    """Take back the pulls with the latest deadlines, of those that are above a floor."""
    # The earliest deadline to put off is between these two.
    early = 0
    late = NEVER
    while late - early > 1:
        middle = (early + late) // 2
        count = 0
        for g in range(len(ledger)):
            count += int(_spare_deadline(ledger[g]) >= middle)
        if count >= excess:
            early = middle
        else:
            late = middle
    for deadline in (late, early):
        for g in range(len(ledger) - 1, -1, -1):
            if excess and _spare_deadline(ledger[g]) >= deadline:
                pay(ledger[g], -1)
                excess -= 1


def _spare_deadline(account: Account) -> int:
    """Return the rounds until the last owed pull would be missed, or 0 if it already would be."""
    if not account.owed or account.credited <= account.floor:
        return 0
    return int(-((account.remainder - account.denominator) // account.numerator))


def _walk(ledger: Ledger, rounds: int, is_steady: bool, by_debt: bool) -> int:
    """Pay what `owed_group` gives round by round, without visiting most of the rounds.

    After a free round no floor can break, so only the last `memory` rounds need a visit. If the
    floors leave no round free, whole periods repeat.
    """
    period = ledger[0].denominator
    memory = memory_of(ledger)
    left = rounds
    least_slack = 0
    period_ends_at = rounds - period
    while left:
        g = owed_group(ledger, by_debt)
        pass_rounds(ledger, 1)
        left -= 1
        if g != FREE:
            pay(ledger[g], 1)
            least_slack = min(least_slack, _least_slack(ledger))
        elif is_steady and lone_group(ledger) != FREE:
            pass_rounds(ledger, left)
            credit_to_the_limit(ledger[lone_group(ledger)])
            left = 0
        elif not is_steady and rounded_up_fits(ledger, left):
            pay_rounded_up(ledger, left)
            left = 0
        elif left > memory:
            pay_rounded_up(ledger, left - memory)
            left = memory
            period_ends_at = -1
        if left == period_ends_at:
            left -= skip_periods(ledger, left)
            period_ends_at = left - period
    return least_slack


def _least_slack(ledger: Ledger) -> int:
    least = 0
    for g in range(len(ledger)):
        least = min(least, ledger[g].pulls + ledger[g].owed - ledger[g].floor)
    return least
