"""A binary tree over each group's arms finds the next arm without a pass over them.

Each node has the total rate below it, for a random draw, and the arm with the most credit, for
turns. An arm's credit is a line: `credits[arm]` plus its rate times the group's clock. So a node
knows the clock at which another arm will overtake its winner, and is looked at again only then.

Within a group, node 1 is the top, node n has the children 2n and 2n + 1, and the leaves come last.
"""

import math

from bfray.bandit.rows import Table
from bfray.bandit.scheduler.state import NEGLIGIBLE, NOBODY, Arm, Group, Node, Schedule
from bfray.common.arrays import Booleans, Floats, Integers

_LATEST_CLOCK = 1e6  # past which credits would start to lose digits


def build_trees(schedule: Schedule, members: Integers, present: Booleans, starts: Integers) -> None:
    """Build the trees. `members` has the arm behind each of `schedule.chances`, or NOBODY."""
    root = 0
    for g in range(len(schedule.groups)):
        group = schedule.groups[g]
        group.size = 0
        for j in range(starts[g], starts[g + 1]):
            group.size += present[j]
        group.root = root
        group.leaves = 1
        while group.leaves < group.size:
            group.leaves *= 2
        root += 2 * group.leaves
        for leaf in range(group.leaves, 2 * group.leaves):
            schedule.nodes[group.root + leaf].arm = NOBODY
        leaf = group.leaves
        for j in range(starts[g], starts[g + 1]):
            if present[j] and members[j] != NOBODY:
                arm = schedule.arms[members[j]]
                arm.leaf = leaf
                arm.chance = schedule.chances[j]
                arm.rate = _rate(arm)
                schedule.nodes[group.root + leaf].arm = members[j]
            leaf += present[j]
        rebuild(schedule, group)


def clear_trees(schedule: Schedule) -> None:
    """Take the trees down. Each arm keeps its credit."""
    for g in range(len(schedule.groups)):
        group = schedule.groups[g]
        _reset_clock(schedule, group)
        for leaf in range(group.leaves, 2 * group.leaves):
            i = schedule.nodes[group.root + leaf].arm
            if i != NOBODY:
                schedule.arms[i].leaf = 0
                schedule.arms[i].rate = 0.0
        group.leaves = 0


def total_rate(schedule: Schedule, group: Group) -> float:
    return schedule.nodes[group.root + 1].total if group.leaves else 0.0


def draw_arm(schedule: Schedule, group: Group, spot: float) -> int:
    """Return the arm at `spot` in the running sum of the group's rates."""
    nodes = schedule.nodes
    node = 1
    while node < group.leaves:
        node *= 2
        left = nodes[group.root + node].total
        if spot >= left and nodes[group.root + node + 1].total > 0:
            node += 1
            spot -= left
    return nodes[group.root + node].arm


def most_owed_arm(schedule: Schedule, group: Group) -> int:
    return schedule.nodes[group.root + 1].winner


def credit_of(schedule: Schedule, group: Group, i: int) -> float:
    return float(schedule.credits[i] + schedule.arms[i].rate * group.clock)


def earn(schedule: Schedule, group: Group, amount: float) -> None:
    """Share `amount` of credit among the group's arms by their rates."""
    nodes = schedule.nodes
    group.clock += amount / total_rate(schedule, group)
    if group.clock > _LATEST_CLOCK:
        _reset_clock(schedule, group)
        rebuild(schedule, group)
    node = 1
    while node:
        child = group.root + 2 * node
        if node < group.leaves and nodes[child].expires < group.clock:
            node = 2 * node
        elif node < group.leaves and nodes[child + 1].expires < group.clock:
            node = 2 * node + 1
        else:
            _refresh(nodes, schedule.arms, schedule.credits, group, node, node)
            node //= 2


def update_arm(schedule: Schedule, i: int) -> None:
    """Mend the tree after a change to an arm's credit, its chance, or whether it is free."""
    arm = schedule.arms[i]
    if arm.leaf:
        group = schedule.groups[arm.group]
        rate = _rate(arm)
        if schedule.rules[0].by_turns:
            schedule.credits[i] += (arm.rate - rate) * group.clock
        arm.rate = rate
        _refresh(schedule.nodes, schedule.arms, schedule.credits, group, arm.leaf, 1)


def rebuild(schedule: Schedule, group: Group) -> None:
    for node in range(2 * group.leaves - 1, 0, -1):
        _refresh(schedule.nodes, schedule.arms, schedule.credits, group, node, node)


def is_full(arm: Arm) -> bool:
    return arm.open >= arm.capacity or arm.recent >= arm.quota


def _rate(arm: Arm) -> float:
    return 0.0 if is_full(arm) else arm.chance


def _reset_clock(schedule: Schedule, group: Group) -> None:
    if not group.clock:
        return
    for leaf in range(group.leaves, 2 * group.leaves):
        i = schedule.nodes[group.root + leaf].arm
        if i != NOBODY:
            schedule.credits[i] = credit_of(schedule, group, i)
    group.clock = 0.0


def _refresh(
    nodes: Table[Node], arms: Table[Arm], credits: Floats, group: Group, place: int, last: int
) -> None:
    """Work out the node at `place` again, and then its ancestors up to the one at `last`."""
    root = group.root
    clock = group.clock
    if place >= group.leaves:
        node = nodes[root + place]
        node.total = 0.0 if node.arm == NOBODY else arms[node.arm].rate
        node.winner = node.arm if node.total > 0 and not arms[node.arm].is_barred else NOBODY
        node.expires = math.inf
        place //= 2
    while place >= last:
        node = nodes[root + place]
        left = nodes[root + 2 * place]
        right = nodes[root + 2 * place + 1]
        node.total = left.total + right.total
        place //= 2
        if not len(credits):
            continue
        first = left.winner
        second = right.winner
        node.winner = max(first, second)
        node.expires = min(left.expires, right.expires)
        if first == NOBODY or second == NOBODY:
            continue
        rate = arms[first].rate
        other_rate = arms[second].rate
        if arms[first].is_weightless != arms[second].is_weightless:
            node.winner = second if arms[first].is_weightless else first
        elif min(rate, other_rate) < NEGLIGIBLE * max(rate, other_rate):
            node.winner = first if rate > other_rate else second
        else:
            closing = other_rate - rate
            lead = credits[first] - credits[second] - closing * clock
            node.winner = first if lead >= 0 else second
            will_be_overtaken = closing > 0 if lead >= 0 else closing < 0
            if will_be_overtaken:
                node.expires = min(node.expires, clock + lead / closing)
