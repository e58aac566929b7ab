"""Whether a group as a whole is further from merit than chance allows.

At click rates no single arm's mean is known. But if the shares follow merit, then the shares say
what each mean must be, and so how many successes each arm should have had. Pearson's test compares
those with the successes that it did have.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from bfray.auditing.evidence import Evidence
from bfray.auditing.log import AuditLog
from bfray.auditing.offers import Offers
from bfray.bandit.merits import Merit, MeritFamily
from bfray.common.arrays import Booleans, Floats, Integers

if TYPE_CHECKING:
    from bfray.plugins.merit import UserMerit

_RISK = 0.02  # that any group of a fair log is called far
_LEAST_PULLS = 10  # for an arm's share to say anything about its mean
_LEAST_EXPECTED = 2  # successes in a cell of the test; thinner arms are pooled
_LEAST_SUCCESSES = 15  # in a group
_FITTING_STEPS = 20
_BISECTIONS = 30
_MEANS = np.geomspace(1e-12, 1, 4000)


def pooled_test(
    log: AuditLog, evidence: Evidence, offers: Offers, merit: "Merit | UserMerit", tolerance: float
) -> Floats:
    """Give each group 1 or 0, or NaN with too little data. Gaps under `tolerance` give 0."""
    is_used = (evidence.pulls >= _LEAST_PULLS) & (evidence.trials > 0) & offers.has_rivals
    has_enough = log.by_group(evidence.successes * is_used) >= _LEAST_SUCCESSES
    is_used &= has_enough[log.arm_groups]
    top = min(evidence.top, 1) if merit.family == MeritFamily.CUSTOM else evidence.top
    with np.errstate(divide="ignore"):
        levels = np.log(merit(_MEANS * top))
    means = (_MEANS * top)[np.isfinite(levels)]
    levels = levels[np.isfinite(levels)]
    is_rising = np.diff(levels, prepend=-np.inf) > 1e-12
    if not is_used.any() or is_rising.sum() < 100 or (np.diff(levels) < -1e-9).any():
        return np.full(len(log.groups), np.nan)
    means = means[is_rising] / evidence.top
    levels = levels[is_rising]

    groups = log.arm_groups[is_used]
    trials = evidence.trials[is_used]
    seen = evidence.successes[is_used]
    implied = np.log(_implied_merits(evidence, offers, is_used))
    implied += _fitted_shift(implied, groups, trials, seen, levels, means)[groups]
    rates = np.interp(implied, levels, means)
    # An arm's share is noisy too, and that moves the mean which it implies.
    slopes = np.interp(implied, levels, np.gradient(means, levels))
    noise = trials * slopes / np.sqrt(evidence.pulls[is_used])

    order = np.lexsort((trials * rates, groups))
    cell = np.empty(len(order), np.int64)
    cell[order] = _cells(groups[order], (trials * rates)[order])
    parts = seen, trials * rates, trials * rates * (1 - rates), noise, trials * slopes
    seen, expected, variance, noise, sensitivity = (
        np.bincount(cell, part).astype(float) for part in parts
    )
    # Arms with like shares are pooled, so their noise is taken to add up in full.
    variance = np.maximum(variance + noise**2, 1e-12)
    group_of_cell = np.zeros(len(seen), np.int64)
    group_of_cell[cell] = groups

    def by_group(values: Floats | None) -> Floats:
        return np.bincount(group_of_cell, values, len(log.groups)).astype(np.float64)

    gaps = seen - expected
    with np.errstate(invalid="ignore", divide="ignore"):
        # What a better common shift would remove is not counted.
        information = by_group(sensitivity**2 / variance)
        pearson = by_group(gaps**2 / variance)
        pearson -= by_group(gaps * sensitivity / variance) ** 2 / information
        freedom = by_group(None) - 1
        # Small counts make the statistic vary more than a chi-square does.
        stretch = 1 + by_group(1 / np.maximum(variance, 1)) / freedom
        chance = chdtrc(freedom / stretch, pearson.clip(0) / stretch)
        typical_gap = np.sqrt((pearson - freedom).clip(0) / information)
    is_far = (chance < _RISK / max(int((freedom > 0).sum()), 1)) & (typical_gap > tolerance)
    return np.where(freedom > 0, is_far, np.nan)


def _implied_merits(evidence: Evidence, offers: Offers, is_used: Booleans) -> Floats:
    """Find the merits, up to a factor, under which the arms got just what they earn."""
    merits = np.ones(len(is_used))
    for _ in range(_FITTING_STEPS):
        earned = offers.shares(merits) * offers.present
        step = np.divide(evidence.exposure, earned, out=np.ones(len(earned)), where=earned > 0)
        merits = (merits * step).clip(1e-6, 1e6)
        if np.abs(step[is_used] - 1).max() < 1e-3:
            break
    # An arm that was lucky in its pulls has more trials too. One pull less makes up for that.
    return np.asarray(merits[is_used] * (1 - 1 / evidence.pulls[is_used]))


def _fitted_shift(
    implied: Floats, groups: Integers, trials: Floats, seen: Floats, levels: Floats, means: Floats
) -> Floats:
    """Find the log of each group's factor that gives its arms the successes that they had."""
    totals = np.bincount(groups, seen)
    low = np.full(len(totals), levels[0] - implied.max())
    high = np.full(len(totals), levels[-1] - implied.min())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        expected = np.bincount(groups, trials * np.interp(implied + middle[groups], levels, means))
        low, high = np.where(expected < totals, (middle, high), (low, middle))
    return np.asarray((low + high) / 2)


def _cells(groups: Integers, expected: Floats) -> Integers:
    """Neighbours in a group are pooled until they expect enough successes."""
    cells = np.empty(len(groups), np.int64)
    cell = -1
    held = 0.0
    starts_group = (np.diff(groups, prepend=-1) != 0).tolist()
    for at, (is_first, amount) in enumerate(zip(starts_group, expected.tolist(), strict=True)):
        if is_first or held >= _LEAST_EXPECTED:
            cell = cell + 1
            held = 0.0
        cells[at] = cell
        held = held + amount
    return cells
