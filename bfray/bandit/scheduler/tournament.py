"""Finding what many groups are owed of a batch, without a pass over them in every round.

`count_owed` gives the same counts as `floors.reserve`. It keeps a tournament of the groups by
urgency. Debts grow along straight lines, so each match knows until which round its winner stands,
and is played again only after that.

With m groups, node 1 is the final, node n has the children 2n and 2n + 1, and group g is at m + g.
"""

from bfray.bandit.rows import Table
from bfray.bandit.scheduler.floors import (
    FREE,
    debt_of,
    floor_after,
    is_owed_next,
    lone_group,
    memory_of,
    pay,
    pay_rounded_up,
    rounded_up_fits,
    skip_periods,
    urgency_of,
)
from bfray.bandit.scheduler.state import Account, Ledger, Rules
from bfray.common.limits import NEVER


class Match:
    winner: int  # the most urgent of the owed groups below it, or FREE
    stands_until: int  # the last number of rounds played at which no winner below it can change
    rounds_passed: int  # for a group's own node: the rounds that its floor has been raised for


def count_owed(rules: Rules, ledger: Ledger, matches: Table[Match], rounds: int) -> None:
    """Set what each group is `owed` of `rounds`. The rest of the ledger is not to be used after."""
    for g in range(len(ledger)):
        ledger[g].owed = 0
    left = _play_periods(rules, ledger, matches, rounds, True)
    if not left or (rules.is_steady and lone_group(ledger) != FREE):
        return
    if not rules.is_steady and rounded_up_fits(ledger, left):
        pay_rounded_up(ledger, left)
        return
    memory = memory_of(ledger)
    if left > memory:
        pay_rounded_up(ledger, left - memory)
        left = memory
    _play_periods(rules, ledger, matches, left, False)


def _play_periods(
    rules: Rules, ledger: Ledger, matches: Table[Match], left: int, stops_when_free: bool
) -> int:
    """Play the rounds that are `left`, or up to the first free one. Return those still left."""
    period = ledger[0].denominator
    for g in range(len(ledger)):
        ledger[g].owed_before = ledger[g].owed
    while left:
        played, has_stopped = _play(rules, ledger, matches, min(left, period), stops_when_free)
        left -= played
        if has_stopped:
            break
        left -= skip_periods(ledger, left)
    return left


def _play(
    rules: Rules, ledger: Ledger, matches: Table[Match], rounds: int, stops_when_free: bool
) -> tuple[int, bool]:
    """Return the rounds that were played, and whether it stopped after a free one."""
    groups = len(ledger)
    for node in range(2 * groups):
        matches[node].stands_until = -1
        matches[node].rounds_passed = 0
    played = 0
    has_stopped = False
    while played < rounds and not has_stopped:
        _replay_expired(rules, ledger, matches, played)
        g = matches[1].winner
        played += 1
        if g == FREE:
            has_stopped = stops_when_free
        else:
            pay(ledger[g], 1)
            node = groups + g
            while node:
                matches[node].stands_until = -1
                node //= 2
    for g in range(groups):
        _account_at(ledger, matches, g, played)
    return played, has_stopped


def _replay_expired(rules: Rules, ledger: Ledger, matches: Table[Match], now: int) -> None:
    """Play each match again whose winner may have changed, from the bottom up."""
    groups = len(ledger)
    node = 1 if matches[1].stands_until < now else 0
    while node:
        if node >= groups:
            _enter(_account_at(ledger, matches, node - groups, now), node - groups, matches[node])
            matches[node].stands_until += now
            node //= 2
        elif matches[2 * node].stands_until < now:
            node = 2 * node
        elif matches[2 * node + 1].stands_until < now:
            node = 2 * node + 1
        else:
            _decide(rules, ledger, matches, node, now)
            node //= 2


def _enter(account: Account, g: int, own: Match) -> None:
    """Fill in a group's own node, counting the rounds from now."""
    own.winner = FREE
    own.stands_until = NEVER
    if is_owed_next(account):
        own.winner = g
        # Past a debt of 1, the cap in `debt_of` can bend the line.
        own.stands_until = max(account.denominator - debt_of(account), 0) // account.numerator
    elif account.is_present and account.numerator:
        own.stands_until = max(-debt_of(account) // account.numerator - 1, 0)


def _decide(rules: Rules, ledger: Ledger, matches: Table[Match], node: int, now: int) -> None:
    """Play the match between the winners of a node's children. A tie goes to the first group."""
    match = matches[node]
    left = matches[2 * node]
    right = matches[2 * node + 1]
    match.stands_until = min(left.stands_until, right.stands_until)
    first_group = min(left.winner, right.winner)
    second_group = max(left.winner, right.winner)
    match.winner = second_group
    if first_group == FREE:
        return
    first = _account_at(ledger, matches, first_group, now)
    second = _account_at(ledger, matches, second_group, now)
    lead = urgency_of(first, rules.by_debt) - urgency_of(second, rules.by_debt)
    closing = second.numerator - first.numerator
    if lead >= 0:
        match.winner = first_group
    else:
        lead = -lead - 1
        closing = -closing
    # Deadlines all draw nearer at the same pace, but one debt can overtake another.
    if rules.by_debt and closing > 0:
        match.stands_until = min(match.stands_until, now + min(lead // closing, NEVER))


def _account_at(ledger: Ledger, matches: Table[Match], g: int, now: int) -> Account:
    """Raise one group's floor for the rounds that have been played, and return its account."""
    account = ledger[g]
    own = matches[len(ledger) + g]
    if account.is_present and own.rounds_passed < now:
        account.floor, account.remainder = floor_after(account, now - own.rounds_passed)
        own.rounds_passed = now
    return account
