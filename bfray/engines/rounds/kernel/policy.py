"""A built-in policy's round: floors, then the allocation; and what it learns from a reward.

The simulation and the live allocator both run on these functions.
"""

from enum import IntEnum
from typing import Any

import numpy as np

from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.records import Row, Rows
from bfray.engines.rounds.kernel.by_index import (
    best_overall,
    build_trees,
    index_width,
    lead,
    line,
    move_arm,
)
from bfray.engines.rounds.kernel.by_merit import draw_arm, grown, rebuild
from bfray.engines.rounds.kernel.floors import FREE, owed_group
from bfray.engines.rounds.kernel.streak import end_streak, keeps_streak, renew_streak
from bfray.engines.rounds.kernel.values import best_group, track


class Allocation(IntEnum):
    """How an arm is chosen within its group. Checkpoints hold these numbers."""

    BY_MERIT = 0
    BY_INDEX = 1
    BY_USER = 2


POLICY_FIELDS = {
    "round": "i8",  # decisions made
    "stream": "u8",
    "allocation": "u1",  # one of the above
    "leader": "u4",  # the group that last won a free round
    "unopened": "i8",  # groups with an unpulled arm
    "logged_rounds": "i8",  # rewards known before the first decision
}
GROUP_FIELDS = {
    "start": "u4",  # its first arm
    "size": "u4",
    "opened": "u4",  # the arms before this one have all been pulled
    "observed": "i8",  # rewards taken in
}
ARM_FIELDS = {"pulls": "i8", "total": "f8"}  # the count and sum of its rewards


@hot
def select(
    policy: Row, groups: Rows, arms: Rows, nodes: Rows, by_merit: bool, has_floors: bool
) -> tuple[int, int]:
    """The next round's group and arm."""
    owed = owed_group(policy, groups) if has_floors else 0  # or all arms are one group
    if by_merit:
        if policy.round >= policy.redraw_at:
            _redraw(policy, groups, arms)
    elif policy.round >= policy.streak_end and policy.round >= policy.streak_at:
        renew_streak(policy, groups, arms, nodes)
    g, arm = _choose(policy, groups, arms, nodes, by_merit, owed)
    policy.round += 1
    groups[g].selected += 1
    return g, arm


@hot
def _choose(
    policy: Row, groups: Rows, arms: Rows, nodes: Rows, by_merit: bool, owed: int
) -> tuple[Any, Any]:
    if not by_merit and policy.streak_end:
        g = np.uint32(policy.leader if owed == FREE else owed)
        return g, groups[g].leader
    if policy.unopened and owed == FREE:
        owed = _first_unopened(groups)
    g = np.uint32(owed)
    if policy.unopened and groups[g].opened < groups[g].size:
        return g, np.uint32(groups[g].start + groups[g].opened)
    if by_merit:
        g = np.uint32(best_group(policy, groups, arms) if owed == FREE else owed)
        return g, np.uint32(draw_arm(policy, groups[g], arms))
    if owed == FREE:
        g = np.uint32(best_overall(policy, groups, arms, nodes, index_width(policy)))
    else:
        lead(policy, groups[g], arms, nodes, index_width(policy))
    return g, groups[g].leader


@hot
def learn(
    policy: Row,
    groups: Rows,
    arms: Rows,
    nodes: Rows,
    by_merit: bool,
    g: int,
    i: int,
    reward: float,
) -> None:
    """Take in a reward for arm `i` of group `g`."""
    group = groups[g]
    arm = arms[i]
    arm.pulls += 1
    arm.total += reward
    group.observed += 1
    if by_merit:
        # An unopened group's `refresh_at` is 0.
        if (
            group.observed >= group.refresh_at
            or arm.pulls > arm.pull_limit
            or arm.total > arm.total_limit
        ):
            prepare(policy, groups, arms, nodes, g)
        elif group.tracked:
            track(policy, group, g, arm)
        return
    if policy.streak_end:
        if i == group.leader and keeps_streak(group, arm):
            return
        end_streak(policy, groups, arms)
    if policy.unopened and group.opened < group.size:
        prepare(policy, groups, arms, nodes, g)
    elif i == group.leader:
        group.leader_mean, group.leader_bonus = line(arm)
    else:
        move_arm(policy, group, arm, nodes)


@cold
def prepare(policy: Row, groups: Rows, arms: Rows, nodes: Rows, g: int) -> None:
    """Build the group's caches from its counts, once every arm has been pulled."""
    group = groups[g]
    if group.opened < group.size:
        while group.opened < group.size and arms[group.start + group.opened].pulls > 0:
            group.opened += 1
        if group.opened < group.size:
            return
        policy.unopened -= 1
    if policy.allocation == Allocation.BY_MERIT:
        rebuild(policy, group, np.int64(g), arms)  # type: ignore[arg-type]
    else:
        if policy.streak_end:
            end_streak(policy, groups, arms)
        build_trees(policy, group, arms, nodes)


@cold
def _first_unopened(groups: Rows) -> int:
    for g in range(len(groups)):
        if groups[g].opened < groups[g].size:
            return g
    return FREE


@cold
def _redraw(policy: Row, groups: Rows, arms: Rows) -> None:
    """Draw every group's posterior again as the rounds grow.

    Waiting for N_g alone to grow would let one unlucky draw keep a group out of the free rounds.
    """
    for g in range(len(groups)):
        if groups[g].opened == groups[g].size:
            rebuild(policy, groups[g], g, arms)
    policy.redraw_at = grown(policy.round, policy.refresh)
