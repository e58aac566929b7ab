"""The metrics that need every round: floor slack and policy distance. Nothing here alters a run."""

import numpy as np

from bfray.common.limits import FAR, NEVER
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.records import Row, Rows, record
from bfray.engines.rounds.kernel.by_index import line
from bfray.engines.rounds.kernel.estimates import current_policy, members
from bfray.engines.rounds.kernel.floors import floor_at
from bfray.engines.rounds.kernel.policy import Allocation
from bfray.engines.rounds.kernel.width import exact_width

# A snapshot holds these, then each group's pulls, then each group's policy distance.
SNAPSHOT_TOTALS = ("reward", "expected_reward", "min_floor_slack", "fairness_regret")
_TOTALS = len(SNAPSHOT_TOTALS)

WORLD_FIELDS = {
    "denominator": "u8",  # of every β
    "min_slack": "i8",
    "fairness_regret": "f8",  # of each group's pulls up to `measured_pulls`
    "recorded": "i8",  # snapshots taken
}
# The environment's own groups, which a policy without floors does not see.
TALLY = record(
    start="u4",
    size="u4",
    pulls="i8",
    share="f8",  # β
    numerator="u8",
    distance="f8",  # from the fair policy, when last measured
    measured_pulls="i8",
    measure_at="i8",  # the pulls at which to measure again
    measured_version="i8",  # of the estimate
)


@hot
def count_pull(world: Row, tally: Row, rounds_before: int) -> None:
    """A group's slack is lowest just before it is pulled, so only those rounds need a look."""
    if tally.share * rounds_before > tally.pulls - world.min_slack + 0.99:
        slack = tally.pulls - floor_at(tally, world.denominator, rounds_before)
        world.min_slack = min(world.min_slack, slack + (rounds_before == 0))  # 0 is no round
    tally.pulls += 1


@hot
def one_arm_distance(truth: Row) -> float:
    return float(2 * (1 - truth.fair_share))


@cold
def remeasure(
    policy: Row, group: Row, arms: Rows, world: Row, tally: Row, truths: Rows, pulled: int
) -> None:
    """Add the last policy distance for the pulls it covered, and measure the one now in force.

    That is exact where the estimate stands still between refreshes. Where it moves with every
    pull, it is measured each time the group's pulls grow by 1/128.
    """
    world.fairness_regret += tally.distance * (tally.pulls - tally.measured_pulls)
    tally.measured_pulls = tally.pulls
    tally.measured_version = group.version
    if arms[pulled].pulls == 0:
        tally.distance, tally.measure_at = one_arm_distance(truths[pulled]), tally.pulls + 1
    else:
        tally.distance = _merit_distance(
            policy, group, members(tally, arms), members(tally, truths)
        )
        tally.measure_at = tally.pulls + 1 + (tally.pulls >> 7) if policy.lazy else NEVER


@cold
def _merit_distance(policy: Row, group: Row, arms: Rows, truths: Rows) -> float:
    current_policy(policy, group, arms)
    distance = 0.0
    for i in range(len(arms)):
        distance += abs(arms[i].chance - truths[i].fair_share)
    return distance


@cold
def _next_distance(policy: Row, group: Row, arms: Rows, truths: Rows) -> float:
    """The policy distance if the next round went to the group with these `arms`."""
    at = exact_width(policy, max(policy.round, 1))
    best = 0
    highest = -FAR
    for i in range(len(arms)):
        if arms[i].pulls == 0:
            return one_arm_distance(truths[i])
        if policy.allocation == Allocation.BY_INDEX:
            mean, bonus = line(arms[i])
            if mean + at * bonus > highest:
                best = i
                highest = mean + at * bonus
    if policy.allocation == Allocation.BY_INDEX:
        return one_arm_distance(truths[best])
    return _merit_distance(policy, group, arms, truths)


@cold
def snapshot(
    policy: Row, groups: Rows, arms: Rows, world: Row, tallies: Rows, truths: Rows, row: Rows
) -> None:
    reward = expected_reward = 0.0
    fairness_regret = world.fairness_regret
    min_slack = world.min_slack
    for i in range(len(arms)):
        reward += arms[i].total
        expected_reward += arms[i].pulls * truths[i].mean
        if policy.allocation == Allocation.BY_INDEX:
            fairness_regret += arms[i].pulls * one_arm_distance(truths[i])
    for g in range(len(tallies)):
        tally = tallies[g]
        min_slack = min(min_slack, tally.pulls - floor_at(tally, world.denominator, policy.round))
        distance = tally.distance
        if policy.allocation == Allocation.BY_MERIT:
            fairness_regret += tally.distance * (tally.pulls - tally.measured_pulls)
        if policy.allocation != Allocation.BY_USER:
            group = groups[np.int64(g if policy.has_floors else 0)]
            distance = _next_distance(policy, group, members(tally, arms), members(tally, truths))
        row[_TOTALS + g] = tally.pulls
        row[_TOTALS + len(tallies) + g] = distance
    row[0] = reward
    row[1] = expected_reward
    row[2] = min_slack
    row[3] = fairness_regret
