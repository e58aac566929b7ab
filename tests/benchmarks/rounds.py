"""CPU time a round, as a multiple of the bare loop's."""

from statistics import mean

from bfray.engines.warm import warm_up
from tests.benchmarks.common import PAPERS_POLICIES, clicks, high, round_cost, row, table
from tests.engines.helpers import drawn

CASES = {
    "15 arms": (drawn([5, 10]), {}),
    "60 arms": (high(), {}),
    "600 arms": (high(10), {}),
    "6,000 arms": (high(100), {}),
    "60 arms, `exp(4)`": (high(), {"merit": "exp(4)"}),
    "60 arms, click rates": (clicks([10, 50]), {}),
    "60 arms in 20 groups": (drawn([3] * 20), {"beta": 0.04}),
}
VARIANTS = {
    "`bf-ts`": {"policy": "bf-ts"},
    "`mf-ts`": {"policy": "mf-ts"},
    '`confidence = "kl"`': {"confidence": "kl"},
    '`optimism = "exact"`': {"optimism": "exact", "mean_range": [0.05, 1]},
    "both": {"confidence": "kl", "optimism": "exact", "mean_range": [0.05, 1]},
}


def main():
    warm_up()
    policies, bare_costs = (*PAPERS_POLICIES, "bf-ts", "mf-ts"), []
    table("× the bare loop (ns)", *(f"`{policy}`" for policy in policies))
    for name, (environment, settings) in CASES.items():
        costs = [round_cost(environment, policy=policy, **settings) for policy in policies]
        row(name, *(f"{own / bare:.1f} ({own:.0f})" for own, bare in costs))
        bare_costs += [bare for _, bare in costs]
    print(
        f"\nThe bare loop: {mean(bare_costs):.1f} ns ({min(bare_costs):.1f}–{max(bare_costs):.1f})"
    )
    table("at 60 arms and the default `refresh`", "× `bf-ucb`")
    for name, settings in VARIANTS.items():
        (own, bare), (plain, its_bare) = round_cost(high(), **settings), round_cost(high())
        row(name, f"{own / bare / (plain / its_bare):.2f}")
