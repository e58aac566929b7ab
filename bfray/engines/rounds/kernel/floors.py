"""Which group is owed a round, so that N_g(t) ≥ ⌊β_g t⌋ always. Integers decide everything."""

from typing import Any

import numpy as np

from bfray.common.limits import FAR, NEVER
from bfray.engines.compiled.compiler import cold, hot, pick
from bfray.engines.compiled.records import Row, Rows

FREE = -1
_LARGEST_DEBT = 9e18  # that a signed 64-bit integer holds

POLICY_FIELDS = {
    "has_floors": "?",
    "by_deadline": "?",  # and not by debt, the paper's rule
    "opening_rounds": "i8",  # which go to the groups in turn
    "denominator": "u8",  # of every β
    "watched": "u4",  # the group that falls behind soonest
    "quiet_until": "i8",  # no other can be owed up to this round
}
GROUP_FIELDS = {
    "selected": "i8",  # whether or not the reward has come
    "numerator": "u8",  # of its β
    "period": "f8",  # just under 1/β
}


@hot
def debt(numerator: int, denominator: int, rounds: int, pulls: int) -> int:
    """(β · rounds − pulls) · denominator.

    The products may wrap around. Their difference is still exact while it is in range, which
    it always is with β · rounds within 4 of `pulls`. Every caller makes sure of that first.
    """
    due = np.uint64(numerator) * np.uint64(rounds)
    return np.int64(due - np.uint64(denominator) * np.uint64(pulls))  # type: ignore[return-value]


@hot
def floor_at(tally: Row, denominator: int, rounds: int) -> int:
    """⌊β · rounds⌋: a float's guess, corrected by the exact remainder."""
    guess = int(tally.share * rounds)
    remainder = debt(tally.numerator, denominator, rounds, guess)
    return guess + int(remainder >= np.int64(denominator)) - int(remainder < 0)


@hot
def owed_group(policy: Row, groups: Rows) -> int:
    """The group that must get round `policy.round + 1`, or FREE."""
    if policy.round < policy.quiet_until:  # no group but the watched one can be behind
        watched: int = policy.watched
        return watched if _behind(policy, groups[watched]) > 0 else FREE
    return _survey(policy, groups)


@hot
def _behind(policy: Row, group: Row) -> int:
    """Its debt: at β(t − 1) by the paper's rule, and at βt by deadlines."""
    rounds = policy.round + policy.by_deadline
    return debt(group.numerator, policy.denominator, rounds, group.selected)


@cold
def _survey(policy: Row, groups: Rows) -> int:
    """If every β_g ≤ 1/m the largest debt, as in the paper; else the least ⌈(N_g + 1) / β_g⌉."""
    if policy.round < policy.opening_rounds:
        return int(policy.round % len(groups))
    owed = FREE
    most_urgent = -NEVER
    watched = 0
    soonest = FAR
    next_soonest = FAR
    for g in range(len(groups)):
        group = groups[g]
        paid_until = group.selected * group.period
        watched = pick(paid_until < soonest, g, watched)
        next_soonest = min(next_soonest, max(soonest, paid_until))
        soonest = min(soonest, paid_until)
        urgency: Any = _behind(policy, group) if policy.round + 1 > paid_until else 0
        if urgency > 0:
            if policy.by_deadline:  # minus the rounds left
                urgency = (urgency - np.int64(policy.denominator)) // np.int64(group.numerator)
            if urgency > most_urgent:
                owed = g
                most_urgent = urgency
    # The watched group's debt must stay in range, and a round moves it by 1 at most.
    ahead = groups[watched].selected - policy.round / groups[watched].period
    in_range_until = policy.round + _LARGEST_DEBT / policy.denominator - abs(ahead) - 2
    policy.watched = watched
    policy.quiet_until = int(min(next_soonest, in_range_until, NEVER))
    return owed
