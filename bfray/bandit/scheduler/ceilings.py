"""Ceilings keep N_g(t) ≤ ⌈γ_g t⌉.

A group's *room* grows by γ_g in every round and falls by 1 with each pull. It may take a round if
its room, with that round's γ_g, is above 0. The rooms add up to more than −1, so some group may.
Steady ceilings do not save room past one round, unless that sum needs it.
"""

import math

from bfray.bandit.scheduler.state import Account, Ledger, Rules

_ROUNDING = 1e-9


def has_room(account: Account) -> bool:
    """Return whether the group may take the next round."""
    whole = max(min(account.room, 1), -2)  # The cap keeps the product within 64 bits.
    is_unlimited = account.ceiling == account.denominator
    return is_unlimited or whole * account.denominator + account.room_part + account.ceiling > 0


def room_after(account: Account) -> float:
    """Return the group's room after the next round, if that goes to another group."""
    return account.room + (account.room_part + account.ceiling) / account.denominator


def is_tight(ledger: Ledger) -> bool:
    """Return whether steady ceilings lose room that they need unless the roomiest is served."""
    total = 0.0
    for g in range(len(ledger)):
        total += min(room_after(ledger[g]), 1 - 1 / ledger[g].denominator) + _spare(ledger[g])
    return total < 1 - _ROUNDING


def is_overdrawn(account: Account) -> bool:
    """Return whether the room is −1 or less, so that the group is past its ceiling."""
    return account.room < -1 or (account.room == -1 and account.room_part == 0)


def use_room(rules: Rules, ledger: Ledger, served: int, is_owed: bool) -> None:
    """Pass one round, which goes to the group `served`."""
    own = ledger[served]
    is_excess = not has_room(own) and _is_forced(rules, ledger, is_owed)
    # Steady ceilings do not hold an excess round against the group. It is left with a room of
    # just over −1, or with the lower room that it had after late cancellations.
    was_overdrawn = is_overdrawn(own)
    forgiven_room = own.room if was_overdrawn else -1
    forgiven_part = own.room_part if was_overdrawn else 1
    own.excess += int(is_excess)
    own.room -= 1
    for g in range(len(ledger)):
        account = ledger[g]
        account.room_part += account.ceiling
        if account.room_part >= account.denominator:
            account.room += 1
            account.room_part -= account.denominator
    if rules.is_steady:
        if is_excess:
            own.room = forgiven_room
            own.room_part = forgiven_part
        _forget_room(ledger)


def _is_forced(rules: Rules, ledger: Ledger, is_owed: bool) -> bool:
    """Return whether it is absences that send a round to a group without room.

    Late cancellations can do that too. Such a round is paid back, and is not forgiven.
    """
    if not rules.has_cancels:
        return True
    is_anyone_absent = False
    for g in range(len(ledger)):
        is_anyone_absent |= not ledger[g].is_present
    return is_anyone_absent and not is_owed


def _spare(account: Account) -> float:
    """A group without a ceiling can take any round, so the others then need no saved room."""
    return math.inf if account.ceiling == account.denominator and account.is_present else 0.0


def _forget_room(ledger: Ledger) -> None:
    """Bring each room below 1, if their sum allows it. An absent group saves none in any case."""
    total = 0.0
    for g in range(len(ledger)):
        account = ledger[g]
        part = account.denominator - 1 if account.room > 0 else account.room_part
        total += min(account.room, 0) + part / account.denominator + _spare(account)
    for g in range(len(ledger)):
        account = ledger[g]
        if account.room > 0 and (total > _ROUNDING - 1 or not account.is_present):
            account.room = 0
            account.room_part = account.denominator - 1
