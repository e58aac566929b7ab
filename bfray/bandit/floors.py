"""Which rounds are owed to which group. Integers decide everything.

A group's floor is ⌊β_g s⌋, where s counts the rounds in which it was present. Its *debt* is β_g s
less the pulls credited to it, and a floor holds while the debt is under 1. With total floors every
pull is credited. With steady floors only owed pulls are, so that the debt stays above −1 too;
but a group that is present alone is credited right up to that bound.
"""

import math
from typing import Any

import numpy as np

from bfray.bandit.shares import Shares, common_denominator
from bfray.common.limits import NEVER

FREE = -1

Account = Any  # a row of a ledger, with its fields as attributes
Ledger = Any

ACCOUNT = np.dtype(
    [
        ("numerator", "i8"),  # of β_g; the denominator is the same for all groups
        ("denominator", "i8"),
        ("floor", "i8"),  # β_g s is floor + remainder / denominator
        ("remainder", "i8"),
        ("credited", "i8"),
        ("head_start", "i8"),  # a part of a round that is credited too, times the denominator
        ("pulls", "i8"),  # credited or not
        ("owed", "i8"),  # in the rounds last passed to `reserve`
        ("owed_before", "i8"),  # of those, by the end of the last whole period
        ("is_present", "?"),
    ],
    align=True,
)


def new_ledger(beta: Shares) -> Ledger:
    ledger = np.zeros(len(beta), ACCOUNT)
    denominator = ledger["denominator"] = common_denominator(beta)
    ledger["numerator"] = [int(share * denominator) for share in beta]
    ledger["is_present"] = True
    return ledger


def goes_by_debt(beta: Shares) -> bool:
    """Whether the paper's rule keeps these floors. If so, it keeps them through any absences."""
    return max(beta) * len(beta) <= 1


def owed_group(ledger: Ledger, by_debt: bool) -> int:
    """The group that must get the next round, or FREE: the largest debt, or the first deadline."""
    chosen, most_urgent = FREE, -NEVER
    for g in range(len(ledger)):
        account = ledger[g]
        if account.is_present and account.numerator and account.credited <= account.floor + 1:
            debt = _debt(account) + account.numerator  # once that round has passed
            urgency = debt if by_debt else -_rounds_left(account)
            if debt > 0 and urgency > most_urgent:
                chosen, most_urgent = g, urgency
    return chosen


def pass_rounds(ledger: Ledger, rounds: int) -> None:
    for g in range(len(ledger)):
        account = ledger[g]
        if account.is_present:
            account.floor, account.remainder = _floor_after(account, rounds)


def play_round(ledger: Ledger, g: int, is_owed: bool, is_steady: bool) -> None:
    """Pass one round, which goes to group `g`."""
    pass_rounds(ledger, 1)
    ledger[g].pulls += 1
    if is_owed or not is_steady:
        ledger[g].credited += 1
    else:
        _credit_if_alone(ledger)


def reserve(ledger: Ledger, rounds: int, is_steady: bool, has_absences: bool, by_debt: bool) -> int:
    """Pass `rounds`, and credit each group those that it is `owed` of them.

    Returns the least of pulls − floor within them, if that is below 0.
    """
    for g in range(len(ledger)):
        ledger[g].owed = ledger[g].owed_before = 0
    if is_steady or has_absences:
        return _walk(ledger, rounds, is_steady, by_debt)
    excess = _pay_ceilings(ledger, rounds) - rounds
    if excess > 0:
        _put_off(ledger, excess)
    return 0


def _debt(account: Account) -> int:
    """Times the denominator. Whole rounds are capped, to stay within 64 bits."""
    behind = max(min(account.floor - account.credited, 2), -2)
    return int(behind * account.denominator + account.remainder - account.head_start)


def _rounds_left(account: Account) -> int:
    """Until the debt reaches 1."""
    return int(-((_debt(account) - account.denominator) // account.numerator))


def _floor_after(account: Account, rounds: int) -> tuple[int, int]:
    """A float's guess, corrected by the remainder, which is exact although its terms wrap."""
    guess = 0 if rounds == 1 else int(account.numerator / account.denominator * rounds)
    growth = np.uint64(account.numerator) * np.uint64(rounds)
    growth -= np.uint64(account.denominator) * np.uint64(guess)
    floor, remainder = account.floor + guess, account.remainder + np.int64(growth)
    while remainder >= account.denominator:
        floor, remainder = floor + 1, remainder - account.denominator
    if remainder < 0:
        return floor - 1, remainder + account.denominator
    return floor, remainder


def _short_of_ceiling(account: Account, rounds: int) -> int:
    floor, remainder = _floor_after(account, rounds)
    ceiling = floor + int(remainder > account.head_start)
    return max(ceiling - int(account.credited), 0) if account.is_present else 0


def _pay(account: Account, pulls: int) -> None:
    account.credited += pulls
    account.owed += pulls


def _lone_group(ledger: Ledger) -> int:
    lone, count = FREE, 0
    for g in range(len(ledger)):
        if ledger[g].is_present:
            lone, count = g, count + 1
    return lone if count == 1 else FREE


def _credit_if_alone(ledger: Ledger) -> None:
    """Without it, three groups could all come back from their absences in debt."""
    g = _lone_group(ledger)
    if g != FREE:
        account = ledger[g]
        account.credited = account.floor + int(account.remainder > 0)
        account.head_start = (account.remainder - 1) % account.denominator


def _pay_ceilings(ledger: Ledger, rounds: int) -> int:
    """Pass `rounds` and bring every group to ⌈β_g s⌉; return the pulls that this takes."""
    total = 0
    for g in range(len(ledger)):
        pulls = _short_of_ceiling(ledger[g], rounds)
        _pay(ledger[g], pulls)
        total += pulls
    pass_rounds(ledger, rounds)
    return total


def _put_off(ledger: Ledger, excess: int) -> None:
    """Take back the pulls with the latest deadlines, of those that are above a floor."""
    early, late = 0, NEVER  # the earliest deadline to put off is in between
    while late - early > 1:
        middle, count = (early + late) // 2, 0
        for g in range(len(ledger)):
            count += int(_spare_deadline(ledger[g]) >= middle)
        early, late = (middle, late) if count >= excess else (early, middle)
    for deadline in (late, early):
        for g in range(len(ledger) - 1, -1, -1):
            if excess and _spare_deadline(ledger[g]) >= deadline:
                _pay(ledger[g], -1)
                excess -= 1


def _spare_deadline(account: Account) -> int:
    """The rounds until its last owed pull would be missed; 0 if it already would be."""
    if not account.owed or account.credited <= account.floor:
        return 0
    return int(-((account.remainder - account.denominator) // account.numerator))


def _walk(ledger: Ledger, rounds: int, is_steady: bool, by_debt: bool) -> int:
    """What `owed_group` gives round by round, without visiting most of the rounds.

    After a free round no floor can break, and the rule forgets its past within `memory` rounds.
    If the floors leave no round free, the debts repeat after a denominator's worth of rounds.
    """
    period = unclaimed = ledger[0].denominator
    for g in range(len(ledger)):
        unclaimed -= ledger[g].numerator * ledger[g].is_present
    memory = math.ceil(min((2 * len(ledger) + 2) * (period / max(unclaimed, 1e-9)), 1e15))
    left, least_slack, next_look = rounds, 0, rounds - period
    while left:
        g = owed_group(ledger, by_debt)
        pass_rounds(ledger, 1)
        left -= 1
        if g != FREE:
            _pay(ledger[g], 1)
            least_slack = min(least_slack, _least_slack(ledger))
        elif is_steady and _lone_group(ledger) != FREE:
            pass_rounds(ledger, left)
            _credit_if_alone(ledger)
            left = 0
        elif not is_steady and _ceilings_fit(ledger, left):
            _pay_ceilings(ledger, left)
            left = 0
        elif left > memory:
            _pay_ceilings(ledger, left - memory)
            left, next_look = memory, -1
        if left == next_look:
            periods = left // period if _repeats(ledger) else 0
            _pass_periods(ledger, periods)
            left -= periods * period
            next_look = left - period
    return least_slack


def _least_slack(ledger: Ledger) -> int:
    least = 0
    for g in range(len(ledger)):
        least = min(least, ledger[g].pulls + ledger[g].owed - ledger[g].floor)
    return least


def _ceilings_fit(ledger: Ledger, rounds: int) -> bool:
    total = 0
    for g in range(len(ledger)):
        total += _short_of_ceiling(ledger[g], rounds)
    return total <= rounds


def _repeats(ledger: Ledger) -> bool:
    """Whether each group had just its share of the period that has ended."""
    repeats = True
    for g in range(len(ledger)):
        account = ledger[g]
        repeats &= account.owed - account.owed_before == account.numerator * account.is_present
    return repeats


def _pass_periods(ledger: Ledger, periods: int) -> None:
    for g in range(len(ledger)):
        account = ledger[g]
        pulls = periods * account.numerator * account.is_present
        _pay(account, pulls)
        account.floor += pulls
        account.owed_before = account.owed
