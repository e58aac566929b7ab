"""The kernel's functions that Python calls. `policies` and `worlds` hold one row each."""

from bfray.engines.compiled.compiler import entry_point, hot
from bfray.engines.compiled.records import Row, Rows
from bfray.engines.rounds.kernel.by_index import line
from bfray.engines.rounds.kernel.estimates import current_policy
from bfray.engines.rounds.kernel.floors import FREE, owed_group
from bfray.engines.rounds.kernel.policy import Allocation, learn, prepare, select
from bfray.engines.rounds.kernel.rewards import draw_reward
from bfray.engines.rounds.kernel.scoring import count_pull, remeasure, snapshot


@entry_point
def simulate(
    policies: Rows,
    groups: Rows,
    arms: Rows,
    nodes: Rows,
    worlds: Rows,
    tallies: Rows,
    truths: Rows,
    logged: Rows,
    marks: Rows,
    snapshots: Rows,
    until: int,
    trace: Rows,
) -> None:
    """Play up to round `until`, with a snapshot at each of `marks`.

    If `trace` has rows, each round writes its arm and reward to the next one.
    """
    policy = policies[0]
    world = worlds[0]
    first = policy.round
    state = (policy, groups, arms, nodes, world, tallies, truths, logged, trace, first)
    while policy.round < until and not policy.merit_failed:
        mark = marks[world.recorded]
        # Constant flags give each kind of policy a loop without the others' code.
        if policy.allocation == Allocation.BY_MERIT:
            if policy.has_floors:
                _play(state, min(until, mark), True, True)
            else:
                _play(state, min(until, mark), True, False)
        elif policy.has_floors:
            _play(state, min(until, mark), False, True)
        else:
            _play(state, min(until, mark), False, False)
        if policy.round == mark:
            snapshot(policy, groups, arms, world, tallies, truths, snapshots[world.recorded])
            world.recorded += 1


@hot
def _play(state: Row, until: int, by_merit: bool, has_floors: bool) -> None:
    policy, groups, arms, nodes, world, tallies, truths, logged, trace, first = state
    for done in range(policy.round, until):
        g, arm = select(policy, groups, arms, nodes, by_merit, has_floors)
        truth = truths[arm]
        tally = tallies[g if has_floors else truth.group]
        if by_merit and (
            tally.pulls >= tally.measure_at or tally.measured_version != groups[g].version
        ):
            remeasure(policy, groups[g], arms, world, tally, truths, arm)
        count_pull(world, tally, done)
        reward = draw_reward(world, truth, logged)
        learn(policy, groups, arms, nodes, by_merit, g, arm, reward)
        if len(trace):
            trace[done - first, 0] = arm
            trace[done - first, 1] = reward


@entry_point
def play_users_arm(
    policies: Rows,
    groups: Rows,
    arms: Rows,
    worlds: Rows,
    tallies: Rows,
    truths: Rows,
    logged: Rows,
    marks: Rows,
    snapshots: Rows,
    arm: int,
    distance: float,
) -> tuple[float, int]:
    """Score one round of a user's policy; return its reward and the group owed the next."""
    policy = policies[0]
    world = worlds[0]
    truth = truths[arm]
    tally = tallies[truth.group]
    count_pull(world, tally, policy.round)
    tally.distance = distance
    world.fairness_regret += distance
    reward = draw_reward(world, truth, logged)
    arms[arm].pulls += 1
    arms[arm].total += reward
    groups[truth.group if policy.has_floors else 0].selected += 1
    policy.round += 1
    if policy.round == marks[world.recorded]:
        snapshot(policy, groups, arms, world, tallies, truths, snapshots[world.recorded])
        world.recorded += 1
    return reward, owed_group(policy, groups) if policy.has_floors else FREE


@entry_point
def peek_owed(policies: Rows, groups: Rows) -> int:
    return owed_group(policies[0], groups) if policies[0].has_floors else FREE


@entry_point
def decide(
    policies: Rows, groups: Rows, arms: Rows, nodes: Rows, starts: Rows
) -> tuple[int, float]:
    """One live decision: the arm, and its probability given its group.

    `starts` holds the first arm of each of the user's groups, then the number of arms.
    """
    policy = policies[0]
    by_merit = policy.allocation == Allocation.BY_MERIT
    g, arm = select(policy, groups, arms, nodes, by_merit, policy.has_floors)
    if arms[arm].pulls == 0:
        return arm, 1.0
    own = 0
    while starts[own + 1] <= arm:
        own += 1
    peers = arms[starts[own] : starts[own + 1]]
    if by_merit:
        current_policy(policy, groups[g], peers)
        return arm, arms[arm].chance
    ties = 0
    for i in range(len(peers)):
        ties += int(peers[i].pulls == arms[arm].pulls and line(peers[i]) == line(arms[arm]))
    return arm, 1 / ties


@entry_point
def observe(
    policies: Rows, groups: Rows, arms: Rows, nodes: Rows, g: int, arm: int, reward: float
) -> None:
    """One live reward; or, for `arm` −1, rebuild the caches of a group whose counts were set."""
    policy = policies[0]
    if arm < 0:
        prepare(policy, groups, arms, nodes, g)
    else:
        learn(policy, groups, arms, nodes, policy.allocation == Allocation.BY_MERIT, g, arm, reward)
