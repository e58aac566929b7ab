"""Merit functions inside the kernel."""

from bfray.bandit.merits import MeritFamily
from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.records import Row, Rows


@hot
def merit_slope(policy: Row, mean: float, merit: float) -> float:
    """f′(mean) of a built-in merit, given f(mean)."""
    if policy.merit_family == MeritFamily.AFFINE:
        return 1.0
    rate: float = policy.merit_parameter * merit
    return rate if policy.merit_family == MeritFamily.EXP else rate / mean


@cold
def weigh(policy: Row, arms: Rows) -> float:
    """Turn the means in `candidate` into the policy π in `chance`, and return the value R."""
    top = 0.0
    for i in range(len(arms)):
        top = max(top, arms[i].candidate)
    total = 0.0
    for i in range(len(arms)):
        arms[i].chance = any_merit(policy, arms[i].candidate, top)
        total += arms[i].chance
    shortfall = 0.0  # from the top, so that equal means give exactly that mean
    for i in range(len(arms)):
        arms[i].chance = arms[i].chance / total if total > 0 else 1 / len(arms)
        shortfall += arms[i].chance * (top - arms[i].candidate)
    return top - shortfall
