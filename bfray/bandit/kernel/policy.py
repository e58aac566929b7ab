"""A built-in policy's round: floors, then the allocation; and what it learns from a reward.

The simulation and the live allocator both run on these functions.
"""

import numpy as np

from bfray.bandit.kernel.by_index import best_overall, index_width, lead, line, move_arm, plant
from bfray.bandit.kernel.by_merit import draw_arm, grown, rebuild
from bfray.bandit.kernel.compiler import cold, hot
from bfray.bandit.kernel.floors import FREE, owed_group
from bfray.bandit.kernel.state import BY_MERIT, Row, Rows
from bfray.bandit.kernel.values import best_group, track


@hot
def select(
    policy: Row, groups: Rows, arms: Rows, nodes: Rows, by_merit: bool, has_floors: bool
) -> tuple[int, int]:
    """The next round's group and arm."""
    if by_merit and policy.round >= policy.redraw_at:
        _redraw(policy, groups, arms)
    owed = owed_group(policy, groups) if has_floors else 0  # all arms are one group
    if owed == FREE and policy.unopened:
        owed = _first_unopened(groups)
    at = 0.0 if by_merit else index_width(policy)
    if owed != FREE:
        g = np.uint32(owed)
    elif by_merit:
        g = np.uint32(best_group(policy, groups, arms))
    else:
        g = np.uint32(best_overall(policy, groups, arms, nodes, at))
    group = groups[g]
    if policy.unopened and group.opened < group.size:
        arm = np.uint32(group.start + group.opened)
    elif by_merit:
        arm = np.uint32(draw_arm(policy, group, arms))
    else:
        if owed != FREE:
            lead(policy, group, arms, nodes, at)
        arm = group.leader
    policy.round += 1
    group.selected += 1
    return g, arm  # type: ignore[return-value]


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
    group, arm = groups[g], arms[i]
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
    elif policy.unopened and group.opened < group.size:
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
    if policy.allocation == BY_MERIT:
        rebuild(policy, group, np.int64(g), arms)  # type: ignore[arg-type]
    else:
        plant(policy, group, arms, nodes)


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
