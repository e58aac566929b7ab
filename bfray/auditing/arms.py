"""Each arm's share of its group, beside the share that its merit earns."""

import numpy as np
import polars as pl
from scipy.special import betaincinv, ndtri

from bfray.auditing.log import Log, places
from bfray.bandit.intervals import Confidence
from bfray.bandit.merits import Booleans, Floats, Integers, Merit, policy_of

TOO_FEW, TOO_MANY, EXPLORING, FAIR, UNKNOWN = "too few", "too many", "exploring", "fair", "unknown"
# An arm is hardly tried with fewer rewards, or if even an average arm's would add up to less.
_LEAST_REWARDS, _LEAST_TOTAL = 10, 3
TOLERANCE = 0.8  # a share within this ratio of the fair one is not held against a system
_RISK = 0.05  # that one interval misses; and that any arm of a fair log is accused
_WIDEST = 3  # an interval's top over its bottom, past which "fair" would say nothing


def judge_arms(log: Log, merit: Merit) -> pl.DataFrame:
    """By group. `assumed_mean` and `assumed_share` take a hardly tried arm as average."""
    size, groups, is_answered = len(log.arm_names), log.arm_groups, ~np.isnan(log.rewards)
    pulls = _sums(log.arms, None, size)
    counts = pulls - _sums(log.arms[~is_answered], None, size)
    totals = _sums(log.arms, np.where(is_answered, log.rewards, 0), size)
    group_pulls, group_counts, group_totals, group_sizes = (
        _sums(groups, values, 0)[groups] for values in (pulls, counts, totals, None)
    )
    overall = totals.sum() / counts.sum() if counts.any() else 0.5
    with np.errstate(invalid="ignore"):
        means, shares = totals / counts, pulls / group_pulls
        average = np.nan_to_num(group_totals / group_counts, nan=overall)
    is_tried = (counts >= _LEAST_REWARDS) & (np.maximum(totals, counts * average) >= _LEAST_TOTAL)
    boxes = {risk: _interval(totals, counts, risk) for risk in (_RISK, _RISK / size)}
    assumed = np.where(is_tried, means, average.clip(*boxes[_RISK]))
    # BF-UCB's margin, which over the whole log was about twice what it is at the end.
    level = np.log(4 * group_counts.clip(1) * group_sizes / Confidence().delta)
    hopes = np.minimum(assumed + 2 * np.sqrt(2 * level / counts.clip(1)), 1)

    members = places(groups, len(log.groups))
    fair, hopeful, ends = np.empty(size), np.empty(size), np.empty((2, 2, size))
    for arms in filter(len, members):
        fair[arms], hopeful[arms] = policy_of(merit(assumed[arms])), policy_of(merit(hopes[arms]))
        for at, (risk, box) in enumerate(boxes.items()):
            merits = merit(np.concatenate([x[arms] for x in (assumed, *box)])).reshape(3, -1)
            merits[1:] = merits.min(0), merits.max(0)  # a user's merit need not be increasing
            ends[at:, :, arms] = _fair_interval(merits, is_tried[arms], risk)
    low, high = np.minimum(ends[0, 0], fair), np.maximum(ends[0, 1], fair)
    is_known = is_tried | (TOLERANCE * high <= low)  # as for a lone arm, or a flat merit

    least, most = _interval(pulls, group_pulls, _RISK / size)
    is_near = shares == shares.clip(np.fmin(low, TOLERANCE * fair), np.fmax(high, fair / TOLERANCE))
    verdicts = {  # the first that applies
        UNKNOWN: ~is_known | (group_pulls == 0) | np.isin(groups, [*log.unjudged]),
        TOO_FEW: most < TOLERANCE * np.minimum(ends[1, 0], hopeful),
        TOO_MANY: least * TOLERANCE > np.maximum(ends[1, 1], hopeful),
        EXPLORING: (most < TOLERANCE * ends[1, 0]) | (least * TOLERANCE > ends[1, 1]),
        FAIR: is_near & (high <= _WIDEST * low) & (most <= _WIDEST * least),
    }
    columns = {
        "group": pl.Series(log.groups, dtype=pl.String).gather(groups),
        "arm": pl.Series(log.arm_names, dtype=pl.String),
        "pulls": pulls.astype(np.int64),
        "mean": means,
        "share": shares,
        "fair_share": np.where(is_known, fair, np.nan),
        "fair_share_low": low,
        "fair_share_high": high,
        "rewards": counts.astype(np.int64),
        "verdict": np.select([*verdicts.values()], [*verdicts], UNKNOWN),
        "assumed_mean": assumed,
        "assumed_share": fair,
    }
    return pl.DataFrame(columns, nan_to_null=True)[np.concatenate(members)]


def _sums(codes: Integers, values: Floats | None, size: int) -> Floats:
    return np.bincount(codes, values, size).astype(np.float64)


def _interval(totals: Floats, counts: Floats, risk: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's, for a mean. It is cautious for rewards between 0 and 1."""
    # Arms with the same record are worked out once: among a million, most are.
    records, which = np.unique(totals + 1j * (counts - totals), return_inverse=True)
    won, lost = records.real, records.imag
    low = np.where(won > 0, betaincinv(won, lost + 1, risk / 2), 0)
    high = np.where(lost > 0, betaincinv(won + 1, lost, 1 - risk / 2), 1)
    return low[which], high[which]


def _fair_interval(merits: Floats, is_tried: Booleans, risk: float) -> tuple[Floats, Floats]:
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
