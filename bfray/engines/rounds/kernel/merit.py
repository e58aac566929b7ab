"""Merit functions inside the kernel."""

import math

from bfray.bandit.merits import AFFINE, CUSTOM, EXP
from bfray.engines.compiled.compiler import call_merit, cold, hot
from bfray.engines.rounds.kernel.state import FAR, Row, Rows


@hot
def builtin_merit(policy: Row, mean: float, top: float) -> float:
    """f(mean), scaled so that no mean up to `top` overflows."""
    parameter: float = policy.merit_parameter
    if policy.merit_family == AFFINE:
        return parameter + mean
    if policy.merit_family == EXP:
        return math.exp(parameter * (mean - top))
    return math.pow(mean / top if top > 0 else mean, parameter)


@hot
def merit_slope(policy: Row, mean: float, merit: float) -> float:
    """f′(mean) of a built-in merit, given f(mean)."""
    if policy.merit_family == AFFINE:
        return 1.0
    rate: float = policy.merit_parameter * merit
    return rate if policy.merit_family == EXP else rate / mean


@hot
def any_merit(policy: Row, mean: float, top: float) -> float:
    """As `builtin_merit`; a user's merit that misbehaves is noted for Python to report."""
    if policy.merit_family != CUSTOM:
        return builtin_merit(policy, mean, top)
    if not policy.merit_failed:
        merit: float = call_merit(policy.merit_address, mean)
        if 0 <= merit < FAR:
            return merit
        policy.merit_failed, policy.merit_failed_at = True, mean
    return 1.0


@cold
def weigh(policy: Row, arms: Rows) -> float:
    """Turn the means in `spare` into the policy π in `scratch`, and return the value R."""
    top = 0.0
    for i in range(len(arms)):
        top = max(top, arms[i].spare)
    total = 0.0
    for i in range(len(arms)):
        arms[i].scratch = any_merit(policy, arms[i].spare, top)
        total += arms[i].scratch
    shortfall = 0.0  # from the top, so that equal means give exactly that mean
    for i in range(len(arms)):
        arms[i].scratch = arms[i].scratch / total if total > 0 else 1 / len(arms)
        shortfall += arms[i].scratch * (top - arms[i].spare)
    return top - shortfall
