"""Regret against the best policy that keeps the floors and shares each group by merit."""

from bfray.common.arrays import Floats


def regrets(
    t: Floats, pulls: Floats, floors: Floats, expected_reward: Floats, values: Floats
) -> dict[str, Floats]:
    """Regret and its two parts at the rounds `t`.

    `pulls` and `floors` have a row a round and a column a group; `values` holds each R*_g.
    """
    best = values.max()
    fair_reward = (floors * values).sum(axis=1) + (t - floors.sum(axis=1)) * best
    return {
        "regret": fair_reward - expected_reward,
        "regret_group": ((pulls - floors) * (best - values)).sum(axis=1),
        "regret_within": (pulls * values).sum(axis=1) - expected_reward,
    }
