"""Which group has the highest value R_g, without summing over its arms each round.

Invariant: `value_low` ≤ R_g ≤ `value_high` for every group. The bounds start as wide as the group's
envelope (by_merit.py). Where two groups overlap they are *tracked*: R_g is a ratio of two sums,
each kept as a line in the width, and a pull replaces one arm's terms. Only when even those
bounds overlap is R_g summed afresh.
"""

import math

from bfray.bandit.merits import MeritFamily
from bfray.bandit.random import uniform
from bfray.common.limits import FAR
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.merit import builtin_merit
from bfray.engines.compiled.records import Row, Rows
from bfray.engines.rounds.kernel.by_index import line
from bfray.engines.rounds.kernel.estimates import clip, group_width, members
from bfray.engines.rounds.kernel.merit import merit_slope
from bfray.engines.rounds.kernel.width import width

TIE = 1e-13  # closer values differ by rounding alone

POLICY_FIELDS = {"rival": "f8"}  # no group but the leader has a higher value
# An arm's terms, and a group's sums of them, at the anchor's width.
ARM_FIELDS = {
    "merit": "f8",  # f(x)
    "merit_slope": "f8",  # in the width
    "moment": "f8",  # f(x)(x − mean_high)
    "moment_slope": "f8",
    "moving_merit": "f8",  # f(x), unless x is clipped
}
GROUP_FIELDS = {
    "value_low": "f8",
    "value_high": "f8",
    "tracked": "?",
    "anchor_width": "f8",  # at which the sums were last made afresh
    "anchor_merit": "f8",  # their merit then
    "reach": "f8",  # how far the width can grow before the lines end
    "curvature": "f8",  # see `_anchor`
    **ARM_FIELDS,
}


@hot
def best_group(policy: Row, groups: Rows, arms: Rows) -> int:
    leader: int = policy.leader
    if groups[leader].value_low > policy.rival:
        return leader
    return _contest(policy, groups, arms)


@hot
def set_bounds(policy: Row, group: Row, g: int, low: float, high: float) -> None:
    group.value_low = low
    group.value_high = high
    policy.rival = max(policy.rival, -FAR if g == policy.leader else high + TIE)


@cold
def _contest(policy: Row, groups: Rows, arms: Rows) -> int:
    while True:
        best = 0
        low = -FAR
        highest = -FAR
        second_highest = -FAR
        for g in range(len(groups)):
            group = groups[g]
            best = g if group.value_low > low else best
            low = max(low, group.value_low)
            second_highest = max(second_highest, min(highest, group.value_high))
            highest = max(highest, group.value_high)
        if low > second_highest + TIE:
            policy.leader = best
            policy.rival = second_highest + TIE
            return best
        widest = 0
        spread = -FAR
        ties = 0
        for g in range(len(groups)):
            group = groups[g]
            if group.value_high + TIE >= low:
                ties += 1
                if group.value_high - group.value_low > spread:
                    widest = g
                    spread = group.value_high - group.value_low
        if spread <= TIE:
            break
        _anchor(policy, groups[widest], members(groups[widest], arms))
    policy.rival = FAR
    skip = int(uniform(policy) * ties)
    for g in range(len(groups)):
        if groups[g].value_high + TIE >= low:
            best = g if skip == 0 else best
            skip -= 1
    return best


@cold
def _anchor(policy: Row, group: Row, arms: Rows) -> None:
    """Sum R_g afresh and start tracking it.

    If the width grows by d, a mean moves by at most bonus · d and a merit by at most the fraction
    steepness · d. While that is under 1/4, Taylor's remainder bounds the lines' error in R_g by
    curvature · d², times the share of merit on arms that are not clipped.
    """
    group.anchor_width = group_width(policy, group, 0)
    group.merit = group.merit_slope = group.moment = group.moment_slope = group.moving_merit = 0.0
    group.reach = FAR
    fewest = arms[0].pulls
    for i in range(len(arms)):
        arm = arms[i]
        arm.merit = arm.merit_slope = arm.moment = arm.moment_slope = arm.moving_merit = 0.0
        _replace_terms(policy, group, arm)
        fewest = min(fewest, arm.pulls)
    bonus = min(1 / math.sqrt(fewest), 1 / group.anchor_width)  # any larger one is clipped
    parameter = policy.merit_parameter
    if policy.merit_family == MeritFamily.EXP:
        steepness = parameter * bonus
        bend = steepness**2
    else:
        power = 1.0 if policy.merit_family == MeritFamily.AFFINE else parameter
        steepness = power / group.anchor_width
        bend = steepness * abs(power - 1) / group.anchor_width
    group.curvature = bend + 2 * steepness * bonus
    group.reach = min(group.reach, 0.25 / steepness)
    group.anchor_merit = group.merit
    group.tracked = True
    group.value_low = group.value_high = policy.mean_high + group.moment / group.merit


@hot
def track(policy: Row, group: Row, g: int, arm: Row) -> None:
    """Bring a tracked group's bounds up to date after a reward for `arm`."""
    _replace_terms(policy, group, arm)
    growth = width(group, group.observed) - group.anchor_width
    # A sum far from its first size has lost digits.
    if growth < group.reach and group.anchor_merit / 4 < group.merit < group.anchor_merit * 4:
        inverse = 1 / (group.merit + growth * group.merit_slope)
        value = policy.mean_high + (group.moment + growth * group.moment_slope) * inverse
        error = group.curvature * growth * growth * abs(group.moving_merit) * inverse
        set_bounds(policy, group, g, value - error, value + error)
    else:
        group.tracked = False
        set_bounds(policy, group, g, -1.0, 2.0)


@hot
def _replace_terms(policy: Row, group: Row, arm: Row) -> None:
    """The arm's f(x) and f(x)(x − mean_high) at the anchor's width, and their slopes in it."""
    average, bonus = line(arm)
    unclipped = average + group.anchor_width * bonus
    mean = clip(policy, unclipped)
    merit = builtin_merit(policy, mean, 1.0)
    moves = 1.0 if policy.mean_low <= unclipped < policy.mean_high else 0.0
    slope = merit_slope(policy, mean, merit) * bonus * moves
    below_top = mean - policy.mean_high
    moment_slope = slope * below_top + merit * bonus * moves
    # The lines end where an arm crosses an end of mean_range.
    room = (policy.mean_low if unclipped < policy.mean_low else policy.mean_high) - unclipped
    group.reach = min(group.reach, room * bonus * arm.pulls if room > 0 else FAR)

    group.merit += merit - arm.merit
    group.merit_slope += slope - arm.merit_slope
    group.moment += merit * below_top - arm.moment
    group.moment_slope += moment_slope - arm.moment_slope
    group.moving_merit += merit * moves - arm.moving_merit
    arm.merit = merit
    arm.merit_slope = slope
    arm.moving_merit = merit * moves
    arm.moment = merit * below_top
    arm.moment_slope = moment_slope
