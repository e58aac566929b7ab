"""The estimate x of a group's means: a corner of the confidence box, or a posterior draw."""

import math
from enum import IntEnum

from bfray.bandit.intervals import kl_upper
from bfray.engines.compiled.compiler import cold, compile_as_written, hot, view
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.random import beta
from bfray.engines.compiled.records import Row, Rows
from bfray.engines.rounds.kernel.merit import weigh
from bfray.engines.rounds.kernel.width import exact_width

compile_as_written(kl_upper)


class EstimateKind(IntEnum):
    """How the estimate is made. Checkpoints hold these numbers."""

    RADIUS = 0
    KL = 1
    POSTERIOR = 2


POLICY_FIELDS = {
    "estimate": "u1",  # one of the above
    "exact": "?",  # optimism
    "lazy": "?",  # refresh = 0 by bounds, with no pass over the arms each round
    "refresh": "f8",
    "mean_low": "f8",
    "mean_high": "f8",
    "fixed_count": "i8",  # stands in for N_g in the logarithm; 0 if N_g itself is used
    "redraw_at": "i8",  # the round at which every group draws from its posterior again
}
ARM_FIELDS = {
    "estimate": "f8",  # its x at the last refresh
    "candidate": "f8",  # the mean that is being weighed
    "chance": "f8",  # its share at those means; in a table being built, times the group's size
}


@view
def members(group: Row, arms: Rows) -> Rows:
    return arms[group.start : group.start + group.size]


@hot
def clip(policy: Row, mean: float) -> float:
    return float(min(max(mean, policy.mean_low), policy.mean_high))


@hot
def group_width(policy: Row, group: Row, more_pulls: int) -> float:
    """The group's width once it has had `more_pulls`. For the paper's interval it is √(2L)."""
    count = policy.fixed_count if policy.fixed_count else group.observed + more_pulls
    return exact_width(group, count)


@hot
def radius_upper(policy: Row, arm: Row, width: float) -> float:
    inverse = 1 / arm.pulls
    return clip(policy, arm.total * inverse + width * math.sqrt(inverse))


@cold
def interval_end(policy: Row, arm: Row, width: float, upper: bool) -> float:
    if policy.estimate != EstimateKind.KL:
        return radius_upper(policy, arm, width if upper else -width)
    mean = arm.total / arm.pulls
    level = width * width / 2 / arm.pulls
    return clip(policy, kl_upper(mean, level) if upper else 1 - kl_upper(1 - mean, level))


@cold
def estimate(policy: Row, group: Row, arms: Rows) -> float:
    """Set `estimate` to x and `weight` to π(x) for the group's `arms`, and return R(x)."""
    width = group_width(policy, group, 0)
    for i in range(len(arms)):
        arm = arms[i]
        if policy.estimate == EstimateKind.POSTERIOR:
            failures = max(arm.pulls - arm.total, 0.0)
            arm.candidate = clip(policy, beta(policy, 1 + arm.total, 1 + failures))
        else:
            arm.candidate = interval_end(policy, arm, width, True)
    value = weigh(policy, arms)
    if policy.exact:
        value = _best_corner(policy, arms, width, value)
    for i in range(len(arms)):
        arms[i].estimate, arms[i].weight = arms[i].candidate, arms[i].chance
    return value


@cold
def _best_corner(policy: Row, arms: Rows, width: float, value: float) -> float:
    """Dinkelbach's method, from the upper corner in `candidate`.

    For a guess λ each arm takes the end with the larger f(x)(x − λ). The guess only rises, so
    an arm that has moved to its lower end stays there, and one above λ never moves.
    """
    top = 0.0
    for i in range(len(arms)):
        top = max(top, arms[i].candidate)
        arms[i].estimate = interval_end(policy, arms[i], width, False)
    moved = True
    while moved:
        moved = False
        for i in range(len(arms)):
            arm = arms[i]
            if arm.estimate < arm.candidate < min(value, top):
                at_lower = any_merit(policy, arm.estimate, arm.candidate) * (arm.estimate - value)
                if at_lower > any_merit(policy, arm.candidate, arm.candidate) * (
                    arm.candidate - value
                ):
                    arm.candidate = arm.estimate
                    moved = True
        if moved:
            value = weigh(policy, arms)
    return value


@cold
def current_policy(policy: Row, group: Row, arms: Rows) -> None:
    """Put in `chance` the policy given that one of `arms`, all within `group`, is pulled."""
    width = group_width(policy, group, 0)
    for i in range(len(arms)):
        arm = arms[i]
        arm.candidate = radius_upper(policy, arm, width) if policy.lazy else arm.estimate
    weigh(policy, arms)
