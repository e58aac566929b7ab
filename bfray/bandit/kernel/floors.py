"""Which group is owed a round, so that N_g(t) ≥ ⌊β_g t⌋ always. Integers decide everything."""

import numpy as np

from bfray.bandit.kernel.compiler import cold, hot
from bfray.bandit.kernel.state import FAR, NEVER, Row, Rows

FREE = -1


@hot
def debt(numerator: int, denominator: int, rounds: int, pulls: int) -> int:
    """(β · rounds − pulls) · denominator.

    The products may wrap around. Their difference is still exact while β · rounds is within
    4 of `pulls`, which every caller makes sure of first.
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
    done: int = policy.round
    if done < policy.quiet_until:
        return FREE
    if done < policy.opening_rounds:
        return done % len(groups)
    if policy.by_deadline:
        return _earliest_deadline(policy, groups)
    return _largest_debt(policy, groups)


@hot
def _largest_debt(policy: Row, groups: Rows) -> int:
    """The paper's rule, for every β_g ≤ 1/m: the largest positive β_g(t − 1) − N_g."""
    owed, largest, quiet_until = FREE, 0, FAR
    for g in range(len(groups)):
        group = groups[g]
        paid_until = group.selected * group.period
        quiet_until = min(quiet_until, paid_until)
        if policy.round > paid_until:
            behind = debt(group.numerator, policy.denominator, policy.round, group.selected)
            if behind > largest:
                owed, largest = g, behind
    policy.quiet_until = quiet_until
    return owed


@cold
def _earliest_deadline(policy: Row, groups: Rows) -> int:
    """For any β: among groups with β_g t > N_g, the smallest ⌈(N_g + 1) / β_g⌉."""
    t = policy.round + 1
    owed, earliest = FREE, NEVER
    for g in range(len(groups)):
        group = groups[g]
        if t > group.selected * group.period:
            behind = debt(group.numerator, policy.denominator, t, group.selected)
            if behind > 0:
                rounds_left = -(
                    (behind - np.int64(policy.denominator)) // np.int64(group.numerator)
                )
                if rounds_left < earliest:
                    owed, earliest = g, int(rounds_left)
    return owed
