"""A round goes to the group that is owed it, or else to the best group that has room."""

from bfray.bandit.rows import Table
from bfray.bandit.scheduler.ceilings import has_room, is_tight, room_after, use_room
from bfray.bandit.scheduler.floors import (
    FREE,
    credit_to_the_limit,
    lone_group,
    owed_group,
    pass_rounds,
)
from bfray.bandit.scheduler.state import Account, Group, Ledger, Rules


def choose_group(
    rules: Rules, ledger: Ledger, groups: Table[Group], draw: float
) -> tuple[int, bool]:
    """Return the group, and whether its floor is due the round. `draw` is from 0 to 1."""
    owed = owed_group(ledger, rules.by_debt) if rules.has_floors else FREE
    if owed != FREE:
        return owed, True
    if rules.has_ceilings and rules.is_steady and is_tight(ledger):
        return _roomiest(ledger), False
    total = 0.0
    best = FREE
    for g in range(len(ledger)):
        if _may_take(rules, ledger[g]):
            total += groups[g].free_chance
            if best == FREE or groups[g].value > groups[best].value:
                best = g
    if best == FREE:  # Work is never turned away for a ceiling.
        return _roomiest(ledger), False
    spot = draw * total
    for g in range(len(ledger)):
        if spot >= 0 and groups[g].free_chance > 0 and _may_take(rules, ledger[g]):
            best = g
            spot -= groups[g].free_chance
    return best, False


def serve_group(rules: Rules, ledger: Ledger, g: int, is_owed: bool) -> None:
    """Pass one round, which goes to group `g`."""
    pass_rounds(ledger, 1)
    ledger[g].pulls += 1
    if is_owed or not rules.is_steady:
        ledger[g].credited += 1
    elif rules.has_ceilings or lone_group(ledger) == g:
        # Otherwise a group could be owed a round while it is at its ceiling, or three groups
        # could all come back from their absences in debt.
        credit_to_the_limit(ledger[g])
    if rules.has_ceilings:
        use_room(rules, ledger, g, is_owed)


def _may_take(rules: Rules, account: Account) -> bool:
    return account.is_present and (not rules.has_ceilings or has_room(account))


def _roomiest(ledger: Ledger) -> int:
    chosen = FREE
    for g in range(len(ledger)):
        if not ledger[g].is_present:
            continue
        if chosen == FREE or room_after(ledger[g]) > room_after(ledger[chosen]):
            chosen = g
    return chosen
