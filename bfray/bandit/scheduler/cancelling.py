"""Taking a round back out of the ledger, however long ago it was dealt.

Steady rules forget a group's surplus and its unused room, so what a round does to the ledger
depends on the moment. Each round's effect is therefore measured when it is dealt, and a
cancellation subtracts just that. The ledger is then the sum of the rounds that were kept.

That sum can be outside the usual bounds. A debt or an overdrawn room is paid back in full. A
surplus is forgotten at the next free round, when no other group needs it to catch up.

Amounts are in *parts*, of which a round has as many as the ledger's denominator.
"""

from bfray.bandit.scheduler.ceilings import is_overdrawn
from bfray.bandit.scheduler.floors import credit_to_the_limit, debt_of
from bfray.bandit.scheduler.state import Account, Ledger, Rules
from bfray.common.arrays import Integers


def credit_since(before: Account, after: Account) -> int:
    """Return the parts that one round credited to the group which it went to."""
    whole = _capped(after.credited - before.credited)
    return whole * after.denominator + after.head_start - before.head_start


def measure_room_changes(before: Ledger, after: Ledger, served: int, changes: Integers) -> None:
    """Fill in the parts of room that one round forgave each group, less those that it forgot."""
    for g in range(len(after)):
        whole = _capped(after[g].room - before[g].room + int(g == served))
        parts = after[g].room_part - before[g].room_part - after[g].ceiling
        changes[g] = whole * after[g].denominator + parts


def take_back_round(rules: Rules, ledger: Ledger, served: int, credit: int) -> None:
    """Undo a round for the floors. The ledger must show who was present in that round."""
    rules.has_cancels = True
    own = ledger[served]
    own.pulls -= 1
    if rules.is_steady:
        own.credited -= credit // own.denominator
        own.head_start -= credit % own.denominator
        if own.head_start < 0:
            own.credited -= 1
            own.head_start += own.denominator
    else:
        own.credited -= 1
    for g in range(len(ledger)):
        account = ledger[g]
        if account.is_present:
            account.remainder -= account.numerator
            if account.remainder < 0:
                account.floor -= 1
                account.remainder += account.denominator
        else:
            account.missed -= 1


def return_room(ledger: Ledger, served: int, was_excess: bool, room_changes: Integers) -> None:
    """Undo a round for the ceilings. Groups past the end of `room_changes` had no such change."""
    ledger[served].room += 1
    ledger[served].excess -= int(was_excess)
    for g in range(len(ledger)):
        account = ledger[g]
        # A group without a ceiling may have joined after the round.
        if g < len(room_changes):
            _take_room(account, account.ceiling + room_changes[g])
        elif g == served or account.ceiling < account.denominator:
            _take_room(account, account.ceiling)


def forget_surpluses(rules: Rules, ledger: Ledger) -> None:
    """After a free round, raise each debt that cancellations have left at −1 or less.

    A debt is not raised past the group's room, or its floor would push it through its ceiling.
    """
    for g in range(len(ledger)):
        account = ledger[g]
        if debt_of(account) > -account.denominator:
            continue
        if rules.has_ceilings and is_overdrawn(account):
            _raise_debt_to_room(account)
        else:
            credit_to_the_limit(account)


def _raise_debt_to_room(account: Account) -> None:
    parts = account.remainder - account.room_part
    credited = account.floor - account.room + parts // account.denominator
    head_start = parts % account.denominator
    if (credited, head_start) < (account.credited, account.head_start):
        account.credited = credited
        account.head_start = head_start


def _take_room(account: Account, parts: int) -> None:
    left = account.room_part - parts
    account.room += left // account.denominator
    account.room_part = left % account.denominator


def _capped(rounds: int) -> int:
    """Keep an amount within 64 bits. A round changes more only after many cancellations."""
    return max(min(rounds, 2), -2)
