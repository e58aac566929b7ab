"""How well each estimate learns the fair policy, and what the default `refresh` costs."""

import numpy as np

from bfray.common.statistics import Moments
from tests.benchmarks.common import HORIZON, clicks, high, row, table
from tests.engines.helpers import drawn, finished

ENVIRONMENTS = {
    "the paper's 60 arms": high(),
    "15 arms in [0.05, 0.9]": drawn([5, 10], (0.05, 0.9)),
    "15 arms at click rates": clicks([5, 10]),
}
COSTLY = {
    "`bf-ts`": {"policy": "bf-ts"},
    '`confidence = "kl"`': {"confidence": "kl"},
    '`optimism = "exact"`': {"optimism": "exact", "mean_range": [0.05, 1]},
}


def finals(environment, seeds, metrics, **settings):
    records = [finished(environment, seed, beta=0.2, **settings) for seed in range(seeds)]
    return np.array([[record.curves[name][-1] for record in records] for name in metrics])


def with_margin(samples):
    mean, low, _ = Moments.of(samples).interval()
    return f"{mean:,.0f} ± {mean - low:,.0f}"


def main():
    table(
        "fairness regret", "`bf-ucb`", "with `kl`", "`bf-ts`", "`bf-ucb` ÷ `bf-ts`", "least slack"
    )
    for name, environment in ENVIRONMENTS.items():
        results = [
            finals(environment, 20, ("fairness_regret", "min_floor_slack"), horizon=HORIZON, **own)
            for own in ({}, {"confidence": "kl"}, {"policy": "bf-ts"})
        ]
        ratio = results[0][0].mean() / results[2][0].mean()
        slack = min(slacks.min() for _, slacks in results)
        row(name, *(with_margin(regrets) for regrets, _ in results), f"{ratio:.1f}", f"{slack:.0f}")

    metrics = ("regret", "fairness_regret")
    table("", "regret at `refresh = 0`", "change at the default", "fairness regret at 0", "change")
    for name, settings in COSTLY.items():
        every, default = (
            finals(high(), 20, metrics, horizon=500_000, refresh=refresh, **settings)
            for refresh in (0, None)
        )
        pairs = zip(every, default - every, strict=True)
        row(
            name,
            *(
                cell
                for base, change in pairs
                for cell in (f"{base.mean():,.0f}", with_margin(change))
            ),
        )
