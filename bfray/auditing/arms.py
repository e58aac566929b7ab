"""Each arm's share of its group, beside the share that its merit earns."""

import numpy as np
import polars as pl
from scipy.special import betaincinv, ndtri

from bfray.auditing.log import Log, places
from bfray.bandit.merits import Floats, Merit, policy_of

TOO_FEW, TOO_MANY, FAIR, UNKNOWN = "too few", "too many", "fair", "unknown"
# An arm is hardly tried with fewer rewards, or if even an average arm's would add up to less.
_LEAST_REWARDS, _LEAST_TOTAL = 10, 3
TOLERANCE = 0.8  # a share within this ratio of the fair one is not held against a system
_RISK = 0.05  # that one interval misses; and that any arm of a fair log is accused
_WIDEST = 3  # an interval's top over its bottom, past which "fair" would say nothing


def judge_arms(log: Log, merit: Merit) -> pl.DataFrame:
    """By group. `assumed_mean` and `assumed_share` take a hardly tried arm as average."""
    size, is_answered = len(log.arm_names), ~np.isnan(log.rewards)
    pulls = np.bincount(log.arms, minlength=size)
    counts = pulls - np.bincount(log.arms[~is_answered], minlength=size)
    totals = np.bincount(log.arms, np.where(is_answered, log.rewards, 0), size)
    group_pulls = np.bincount(log.arm_groups, pulls)[log.arm_groups]
    with np.errstate(invalid="ignore"):
        means, shares = totals / counts, pulls / group_pulls
        pooled = np.bincount(log.arm_groups, totals) / np.bincount(log.arm_groups, counts)
    overall = totals.sum() / counts.sum() if counts.any() else 0.5
    average = np.nan_to_num(pooled, nan=overall)[log.arm_groups]
    is_tried = (counts >= _LEAST_REWARDS) & (np.maximum(totals, counts * average) >= _LEAST_TOTAL)
    assumed = np.where(is_tried, means, average.clip(*_interval(totals, counts, _RISK)))

    members = places(log.arm_groups, len(log.groups))
    fair, ends = np.empty(size), np.empty((2, 2, size))
    for at, risk in enumerate((_RISK, _RISK / size)):
        box = np.stack([assumed, *_interval(totals, counts, risk)])
        for arms in filter(len, members):
            fair[arms] = policy_of(merit(assumed[arms]))
            merits = merit(box[:, arms].ravel()).reshape(3, -1)
            merits[1:] = merits.min(0), merits.max(0)  # a user's merit need not be increasing
            ends[at][:, arms] = _fair_interval(merits, is_tried[arms], risk)
    low, high = np.minimum(ends[0, 0], fair), np.maximum(ends[0, 1], fair)
    is_known = is_tried | (TOLERANCE * high <= low)  # as for a lone arm, or a flat merit

    least, most = _interval(pulls, group_pulls, _RISK / size)
    verdicts = {
        UNKNOWN: ~is_known | (group_pulls == 0) | np.isin(log.arm_groups, [*log.changing]),
        TOO_FEW: most < TOLERANCE * ends[1, 0],
        TOO_MANY: least * TOLERANCE > ends[1, 1],
        FAIR: (high <= _WIDEST * low) & (most <= _WIDEST * least),
    }
    columns = {
        "group": pl.Series(log.groups, dtype=pl.String).gather(log.arm_groups),
        "arm": pl.Series(log.arm_names, dtype=pl.String),
        "pulls": pulls,
        "mean": means,
        "share": shares,
        "fair_share": np.where(is_known, fair, np.nan),
        "fair_share_low": low,
        "fair_share_high": high,
        "rewards": counts,
        "verdict": np.select([*verdicts.values()], [*verdicts], UNKNOWN),
        "assumed_mean": assumed,
        "assumed_share": fair,
    }
    return pl.DataFrame(columns, nan_to_null=True)[np.concatenate(members)]


def _interval(totals: Floats, counts: Floats, risk: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's, for a mean. It is cautious for rewards between 0 and 1."""
    # Arms with the same record are worked out once: among a million, most are.
    records, which = np.unique(totals + 1j * (counts - totals), return_inverse=True)
    won, lost = records.real, records.imag
    low = np.where(won > 0, betaincinv(won, lost + 1, risk / 2), 0)
    high = np.where(lost > 0, betaincinv(won + 1, lost, 1 - risk / 2), 1)
    return low[which], high[which]


def _fair_interval(merits: Floats, is_tried: Floats, risk: float) -> tuple[Floats, Floats]:
    """From one group's merits at each arm's mean, and at the low and high end of its interval.

    The other arms' errors add up in squares, as independent ones do. Two kinds do not cancel, and
    add up in full: those of hardly tried arms, and the bias from a curved merit.
    """
    middle, low, high = merits
    bias = np.abs(high + low - 2 * middle) / ndtri(risk / 2) ** 2
    others = _sum_of_others(middle)
    below, above = (
        np.sqrt(_sum_of_others(error**2 * is_tried))
        + _sum_of_others(np.where(is_tried, bias, error))
        for error in (middle - low, high - middle)
    )
    if len(middle) == 1:
        return np.ones(1), np.ones(1)
    least = _least_share(middle, low, others, others + above)
    return least, 1 - _least_share(others, (others - below).clip(0), middle, high)


def _least_share(own: Floats, own_low: Floats, rest: Floats, rest_high: Floats) -> Floats:
    """The low end for own / (own + rest): the odds r at which own − r · rest is just its error."""
    a, b = own_low * (2 * own - own_low), rest_high * (2 * rest - rest_high)
    whole = a + own * rest + np.sqrt(((own * rest) ** 2 - a * b).clip(0))
    return np.asarray(a / np.where(whole > 0, whole, 1))


def _sum_of_others(values: Floats) -> Floats:
    """Not the total less one's own, which would lose the others beside a huge value."""
    before, after = (np.concatenate([[0], np.cumsum(v)[:-1]]) for v in (values, values[::-1]))
    return np.asarray(before + after[::-1])
