"""Drawing an arm from π_g(x).

With `refresh` above 0, x stands still between refreshes and an alias table holds π_g(x) itself.
With `refresh` = 0, x moves with every pull, and the table holds an *envelope*: an upper bound on
each merit that lasts while every arm stays within its limits. A proposal is accepted with
probability f(x_i) / envelope, which gives exactly π_g(x), and a matching lower bound settles
nearly every proposal without computing x_i.
"""

import math

import numpy as np

from bfray.bandit.random import random_bits, uniform
from bfray.common.limits import FAR, NEVER
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.merit import builtin_merit
from bfray.engines.compiled.records import Row, Rows
from bfray.engines.rounds.kernel.alias import SPARE_BITS, build_table, propose
from bfray.engines.rounds.kernel.estimates import (
    clip,
    current_policy,
    estimate,
    group_width,
    members,
    radius_upper,
)
from bfray.engines.rounds.kernel.values import set_bounds

_CERTAIN = 1 << SPARE_BITS
_SPARE_MASK = np.uint64(_CERTAIN - 1)
_MOST_PROPOSALS = 12  # a very steep merit can leave the envelope far too high

GROUP_FIELDS = {
    "refresh_at": "i8",  # the count of rewards at which its table is made anew
    "version": "i8",  # how many times the estimate has been refreshed
    "pivot": "f8",  # a mean near R_g
}
ARM_FIELDS = {
    # The bounds on its merit, or a streak that it leads, hold up to these.
    "pull_limit": "i8",
    "total_limit": "f8",
    "sure": "u4",  # a proposal below this is accepted without a look at the merit
}


@hot
def draw_arm(policy: Row, group: Row, arms: Rows) -> int:
    bits = random_bits(policy)
    proposal = propose(group, arms, bits)
    if bits & _SPARE_MASK < arms[proposal].sure:
        return proposal
    return _finish_draw(policy, group, arms, bits)


@cold
def _finish_draw(policy: Row, group: Row, arms: Rows, bits: np.uint64) -> int:
    width = group_width(policy, group, 0)
    for _ in range(_MOST_PROPOSALS):
        proposal = propose(group, arms, bits)
        arm = arms[proposal]
        coarse = np.int64(bits & _SPARE_MASK)
        if coarse < arm.sure:
            return proposal
        merit = builtin_merit(policy, radius_upper(policy, arm, width), 1.0)
        if (coarse + uniform(policy)) * arm.weight < merit * _CERTAIN:
            return proposal
        bits = random_bits(policy)
    current_policy(policy, group, members(group, arms))
    left = uniform(policy)
    chosen: int = group.start
    for i in range(group.start, group.start + group.size):
        if left >= 0 and arms[i].chance > 0:
            chosen = i
        left -= arms[i].chance
    return np.uint32(chosen)  # type: ignore[return-value]


@hot
def grown(count: int, fraction: float) -> int:
    """When `count` will have grown by `fraction`."""
    return count + max(1, math.ceil(count * fraction))


@cold
def rebuild(policy: Row, group: Row, g: int, all_arms: Rows) -> None:
    """Make the group's table and bounds anew. All its arms have been pulled."""
    arms = members(group, all_arms)
    group.tracked = False
    if policy.lazy:
        total = _envelop(policy, group, g, arms)
    else:
        value = estimate(policy, group, arms)
        total = 1.0
        set_bounds(policy, group, g, value, value)
        for i in range(len(arms)):
            arms[i].sure = _CERTAIN
            arms[i].pull_limit = NEVER
            arms[i].total_limit = FAR
        group.refresh_at = grown(group.observed, policy.refresh)
        group.version += 1
    build_table(arms, group.start, total)


@hot
def _envelop(policy: Row, group: Row, g: int, arms: Rows) -> float:
    """Set limits, bound each merit and R_g within them, and return the envelope's sum."""
    # Wider limits mean fewer rebuilds and more doubtful proposals; this balances the two.
    growth = min(0.25, 1.5 * math.sqrt(len(arms) / group.observed))
    most_pulls = int(2 * growth * group.observed) + len(arms)
    group.refresh_at = group.observed + most_pulls
    narrow = group_width(policy, group, 0)
    wide = group_width(policy, group, most_pulls)
    pivot = group.pivot  # any pivot gives true bounds, and one near R_g gives tight ones
    least_merit = most_merit = least_moment = most_moment = 0.0
    for i in range(len(arms)):
        arm = arms[i]
        more_pulls = int(_with_margin(growth * arm.pulls))
        more_reward = min(float(more_pulls), _with_margin(growth * arm.total))
        arm.pull_limit, arm.total_limit = arm.pulls + more_pulls, arm.total + more_reward
        inverse = 1 / arm.pull_limit
        low = clip(policy, arm.total * inverse + narrow * math.sqrt(inverse))
        best_mean = arm.total_limit / (arm.pulls + more_reward)
        high = clip(policy, best_mean + wide / math.sqrt(arm.pulls))
        least = builtin_merit(policy, low, 1.0)
        most = builtin_merit(policy, high, 1.0)
        arm.weight = most
        arm.sure = int(least / most * _CERTAIN)
        least_merit += least
        most_merit += most
        least_moment += min(least * (low - pivot), most * (low - pivot))
        most_moment += max(least * (high - pivot), most * (high - pivot))
    low = clip(policy, pivot + min(least_moment / least_merit, least_moment / most_merit))
    high = clip(policy, pivot + max(most_moment / least_merit, most_moment / most_merit))
    set_bounds(policy, group, g, low, high)
    group.pivot = (low + high) / 2
    return most_merit


@hot
def _with_margin(expected: float) -> float:
    """Room for chance, so that one lucky arm seldom forces an early rebuild."""
    return 1.25 * expected + 6
