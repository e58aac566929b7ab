"""Rounds in which UCB1's choices are known beforehand, so that no index is computed.

Invariant: until the round `streak_end`, each group's leader has that group's highest index and
the group `policy.leader` has the highest of all, as long as every leader's mean stays between its
group's `streak_low` and `streak_high`. Checking that takes neither a root nor a division.
"""

import math

import numpy as np

from bfray.common.limits import FAR
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.records import Row, Rows
from bfray.engines.rounds.kernel.by_index import index_width, line

_LONGEST = 256  # a longer streak has looser bounds
_PAUSE = 24  # rounds between attempts, for when the lead changes all the time
_MARGIN = 1e-12

POLICY_FIELDS = {
    "streak_end": "i8",  # 0 if there is none
    "streak_at": "i8",  # when to try for the next
}
GROUP_FIELDS = {"streak_low": "f8", "streak_high": "f8"}


@hot
def keeps_streak(group: Row, arm: Row) -> bool:
    """Whether the group's leader is still within its bounds after a reward."""
    is_within = group.streak_low * arm.pulls < arm.total < group.streak_high * arm.pulls
    return bool(is_within and arm.pulls <= arm.pull_limit)


@cold
def end_streak(policy: Row, groups: Rows, arms: Rows) -> None:
    """Bring up to date the leaders' lines, which a streak does without."""
    policy.streak_end = 0
    for g in range(len(groups)):
        groups[g].leader_mean, groups[g].leader_bonus = line(arms[groups[g].leader])


@cold
def renew_streak(policy: Row, groups: Rows, arms: Rows, nodes: Rows) -> None:
    """Start a streak if the leaders are clear of their rivals."""
    if policy.streak_end:
        end_streak(policy, groups, arms)
    policy.streak_at = policy.round + _PAUSE
    if policy.unopened or policy.round < _PAUSE:
        return
    at = index_width(policy)
    slope = 1 / (at * (policy.round + policy.logged_rounds))  # the width is concave: no steeper
    rounds = float(_LONGEST)
    top = 0
    highest = -FAR
    second = -FAR
    for g in range(len(groups)):
        index = groups[g].leader_mean + at * groups[g].leader_bonus
        top = g if index > highest else top
        highest, second = max(highest, index), max(second, min(highest, index))
        rounds = min(rounds, (nodes[2 * np.int64(groups[g].start) + 1].expiry - at) / slope)
    if rounds < 1:
        return
    widest = at + rounds * slope
    divide = (highest + second) / 2
    for g in range(len(groups)):
        group = groups[g]
        leader = arms[group.leader]
        root = nodes[2 * np.int64(group.start) + 1]
        leader.pull_limit = leader.pulls + int(rounds)
        rival = max(root.mean + widest * root.bonus, divide if g == top else -FAR)
        group.streak_low = rival - at / math.sqrt(leader.pull_limit) + _MARGIN
        group.streak_high = 2.0 if g == top else divide - widest * group.leader_bonus - _MARGIN
        if not keeps_streak(group, leader):
            return
    policy.leader = top
    policy.streak_at = 0
    policy.streak_end = policy.round + int(rounds)
