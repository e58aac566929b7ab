"""The arm with the highest UCB1 index, from a kinetic tournament.

An index is a line in the width: mean + width · bonus. Each node of a group's binary tree holds
the best line below it, how many arms tie for it, and the width up to which that stays true.
The group's leader is held out of the tree, so while it keeps winning a round is one comparison.

A node settles a tie by a lottery weighted by its children's ties. Only the winner's path is ever
revealed, and that path is then drawn again, so every tie is broken uniformly.
"""

import math

import numpy as np

from bfray.bandit.random import uniform
from bfray.common.limits import FAR
from bfray.engines.compiled.compiler import cold, hot, pick, view
from bfray.engines.compiled.records import Row, Rows, record
from bfray.engines.rounds.kernel.width import width

_ONE = np.uint64(1)

GROUP_FIELDS = {"leader": "u4", "leader_mean": "f8", "leader_bonus": "f8"}
ARM_FIELDS = {"slot": "u4"}  # its leaf
NODE = record(mean="f8", bonus="f8", expiry="f8", arm="u4", ties="u4")


@hot
def index_width(policy: Row) -> float:
    """√(2 ln(t − 1)) for the round being decided."""
    return width(policy, policy.round + policy.logged_rounds)


@hot
def line(arm: Row) -> tuple[float, float]:
    inverse = 1 / arm.pulls
    return arm.total * inverse, math.sqrt(arm.pulls) * inverse  # root and division side by side


@view
def _tree(group: Row, nodes: Rows) -> Rows:
    """The group's nodes: the root is 1, and node i has the children 2i and 2i + 1."""
    return nodes[2 * group.start : 2 * (group.start + group.size)]


@hot
def lead(policy: Row, group: Row, arms: Rows, nodes: Rows, at: float) -> tuple[float, int]:
    """Make the best arm the group's leader; return its index and how many arms share that."""
    root = nodes[2 * np.uint64(group.start) + 1]
    index = group.leader_mean + at * group.leader_bonus
    if index > root.mean + at * root.bonus and at <= root.expiry:
        return index, 1
    ties = _challenge(policy, group, arms, nodes, at)
    return group.leader_mean + at * group.leader_bonus, ties


@hot
def best_overall(policy: Row, groups: Rows, arms: Rows, nodes: Rows, at: float) -> int:
    """The group whose leader has the highest index of all arms."""
    best = 0
    highest = -FAR
    tied = 0
    for g in range(len(groups)):
        index, ties = lead(policy, groups[g], arms, nodes, at)
        if index > highest:
            best = g
            highest = index
            tied = ties
        elif index == highest:
            tied += ties
            if uniform(policy) * tied < ties:
                best = g
    return best


@cold
def _challenge(policy: Row, group: Row, arms: Rows, nodes: Rows, at: float) -> int:
    tree = _tree(group, nodes)
    root = tree[1]
    while root.expiry < at:
        spot = 1
        while min(tree[2 * spot].expiry, tree[2 * spot + 1].expiry) < at:
            spot = 2 * spot + int(tree[2 * spot].expiry >= at)
        _replay(policy, tree, 2 * spot, 1, at)
    index = group.leader_mean + at * group.leader_bonus
    rival = root.mean + at * root.bonus
    if index > rival:
        return 1
    ties: int = root.ties + int(index == rival)
    if index < rival or uniform(policy) * ties >= 1:
        # The old leader takes the new one's leaf, so a single path changes.
        slot = arms[root.arm].slot
        leaf = tree[slot]
        arms[group.leader].slot = slot
        old = group.leader, group.leader_mean, group.leader_bonus
        group.leader = root.arm
        group.leader_mean = root.mean
        group.leader_bonus = root.bonus
        leaf.arm, leaf.mean, leaf.bonus = old
        _replay(policy, tree, slot, 1, at)
    return ties


@cold
def _replay(policy: Row, tree: Rows, first: int, last: int, at: float) -> None:
    """Play again the matches above node `first`, up to node `last`."""
    spot = np.uint64(first)
    node = tree[spot]
    mean = node.mean
    bonus = node.bonus
    expiry = node.expiry
    arm = node.arm
    ties = node.ties
    index = mean + at * bonus
    while spot > np.uint64(last):
        other = tree[spot ^ _ONE]
        other_index = other.mean + at * other.bonus
        expiry = min(expiry, other.expiry)
        if other_index == index:
            ties = np.uint32(ties + other.ties)
            expiry = expiry if other.bonus == bonus else min(expiry, at)
            if uniform(policy) * ties < other.ties:
                mean = other.mean
                bonus = other.bonus
                arm = other.arm
        else:
            crossing = (index - other_index) / (other.bonus - bonus)
            expiry = min(expiry, at + pick(crossing > 0, crossing, FAR))
            loses = other_index > index
            mean = pick(loses, other.mean, mean)
            bonus = pick(loses, other.bonus, bonus)
            arm = pick(loses, other.arm, arm)
            ties = pick(loses, other.ties, ties)
            index = max(index, other_index)
        spot >>= _ONE
        node = tree[spot]
        node.mean = mean
        node.bonus = bonus
        node.expiry = expiry
        node.arm = arm
        node.ties = ties


@cold
def move_arm(policy: Row, group: Row, arm: Row, nodes: Rows) -> None:
    """Take in a late reward for an arm that no longer leads."""
    tree = _tree(group, nodes)
    tree[arm.slot].mean, tree[arm.slot].bonus = line(arm)
    _replay(policy, tree, arm.slot, 1, index_width(policy))


@cold
def build_trees(policy: Row, group: Row, arms: Rows, nodes: Rows) -> None:
    """Build the group's tournament. All its arms have been pulled."""
    tree = _tree(group, nodes)
    for i in range(group.size):
        arm = arms[group.start + i]
        leaf = tree[group.size + i]
        arm.slot = group.size + i
        leaf.mean, leaf.bonus = line(arm)
        leaf.expiry = FAR
        leaf.arm = group.start + i
        leaf.ties = 1
    first = tree[group.size]
    group.leader = first.arm
    group.leader_mean = first.mean
    group.leader_bonus = first.bonus
    first.mean, first.bonus = -1.0, 0.0  # the first leader's leaf stays empty
    for spot in range(group.size - 1, 0, -1):
        _replay(policy, tree, 2 * spot, spot, index_width(policy))
