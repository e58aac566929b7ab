"""What a log shows of each arm's mean, allowing for its work and for the rewards' real spread."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from bfray.auditing.log import AuditLog, product
from bfray.bandit.kinds import fit_ease
from bfray.common.arrays import Booleans, Floats
from bfray.data.work import LoggedRewards, who_does

# An arm is hardly tried with fewer rewards, or if even an average arm would have fewer successes.
LEAST_REWARDS = 10
_LEAST_SUCCESSES = 3
_TINY = 1e-300


@dataclass(frozen=True)
class Evidence:
    """An arm's mean is known as well as a success rate of mean / top is after `trials` trials."""

    pulls: Floats
    exposure: Floats
    rewards: Floats  # how many of its pulls have one
    mean: Floats  # for a unit of attention; NaN without a reward
    adjusted_mean: Floats  # the same, on the log's average mix of kinds
    average: Floats  # its group's adjusted mean
    trials: Floats
    top: float
    largest_reward: float
    ease: Floats | None = None  # each kind's
    does: Booleans | None = None  # a row for each arm and a column for each kind
    is_isolated: Booleans | None = None  # whether no kind of work links it to any other arm

    @property
    def successes(self) -> Floats:
        return np.asarray(self.trials * np.nan_to_num(self.adjusted_mean) / self.top)

    @property
    def is_tried(self) -> Booleans:
        successes = np.maximum(self.successes, self.trials * self.average / self.top)
        return (self.rewards >= LEAST_REWARDS) & (successes >= _LEAST_SUCCESSES)

    def interval(self, risk: float) -> tuple[Floats, Floats]:
        low, high = rate_interval(self.successes, self.trials, risk)
        return low * self.top, high * self.top


def weigh(log: AuditLog) -> Evidence:
    groups = log.arm_groups
    is_answered = ~np.isnan(log.rewards)
    is_whole = bool(is_answered.all())
    rewards = log.rewards if is_whole else np.where(is_answered, log.rewards, 0)
    answered = None if is_whole else is_answered
    pulls = log.by_arm(log.counts)
    totals = log.by_arm(rewards)
    exposure = log.by_arm(log.exposure) if log.pages else pulls
    counts = pulls if is_whole else log.by_arm(product(log.counts, answered))
    # A row's reward is expected to be its arm's adjusted mean times its `worth`.
    worth = product(log.exposure, answered)
    attended = log.by_arm(worth) if log.pages else counts
    effective = attended
    compared = np.ones(len(pulls))
    ease = does = is_isolated = None
    if log.kinds is not None:
        kinds = len(log.kind_names)
        ones = np.ones(log.rows)
        outcomes = LoggedRewards(log.arms, product(worth, ones), rewards, len(pulls))
        by_kind, earned = outcomes.by(log.kinds, kinds)
        ease = fit_ease(by_kind, earned)
        worth = product(worth, ease[log.kinds])
        effective = ease @ by_kind
        compared = _comparable_part(ease[:, None] * by_kind)
        is_isolated = (compared < 1e-9) & (counts > 0)
        rounds, _ = outcomes._replace(counts=product(log.counts, ones)).by(log.kinds, kinds)
        does = None if log.is_from_allocator else who_does(rounds, groups).T
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = totals / attended
        adjusted = totals / effective
        overall = totals.sum() / effective.sum() if counts.any() else 0.5
        average = np.nan_to_num(log.by_group(totals) / log.by_group(effective), nan=overall)[groups]
    is_adjusted = log.kinds is not None or log.pages is not None
    known = np.nan_to_num(adjusted)
    # Means are taken as rates of the largest reward, so that the rewards' units do not matter.
    # An adjusted mean can pass that reward, so it needs room above it.
    largest = (float(rewards.max()) or 1.0) if log.counts is None else 1.0
    top = 2 * max(float(known.max()), largest) if is_adjusted else largest
    spread = np.ones(len(pulls))
    if is_adjusted or not (log.counts is not None or ((rewards == 0) | (rewards == 1)).all()):
        residuals = _squared_residuals(
            log, rewards, known[log.arms] * (1 if worth is None else worth)
        )
        spread = _spread(log, residuals, effective * known * (top - known).clip(0), largest)
    trials = effective * compared / (spread if is_adjusted else np.minimum(spread, 1))
    found = pulls, exposure, counts, mean, adjusted, average, trials
    return Evidence(*found, top, largest, ease, does, is_isolated)


def rate_interval(successes: Floats, trials: Floats, risk: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's interval for each success rate."""
    # Arms with the same record are worked out once: among a million, most are the same.
    records, which = np.unique(successes + 1j * (trials - successes).clip(0), return_inverse=True)
    won = records.real
    lost = records.imag
    low = np.where(won > 0, betaincinv(won, lost + 1, risk / 2), 0)
    high = np.where(lost > 0, betaincinv(won + 1, lost, 1 - risk / 2), 1)
    return low[which], high[which]


def _squared_residuals(log: AuditLog, rewards: Floats, expected: Floats) -> Floats:
    if log.counts is None:
        return log.by_arm((rewards - expected) ** 2)
    # A sum hides its rewards' spread, so they are taken as 0 or 1, which spread the most.
    rate = np.minimum(expected / np.maximum(log.counts, 1), 0.99)
    return log.by_arm(expected * (1 - rate))


def _spread(log: AuditLog, residuals: Floats, if_binary: Floats, largest: float) -> Floats:
    """Give the rewards' variance as a part of what rewards of just 0 and `top` would have.

    An arm may not have met its rare large rewards yet, so it is given at least its group's
    spread, and each group is given one imagined outlier.
    """
    pooled = (log.by_group(residuals) + largest**2) / (log.by_group(if_binary) + largest**2)
    return np.maximum(pooled[log.arm_groups], residuals / np.maximum(if_binary, _TINY))


def _comparable_part(worth: Floats) -> Floats:
    """Say how much of each arm's record compares it with others, from its rows' worth by kind.

    A kind that one arm does alone says nothing about that arm: its ease explains any result.
    """

    def shared(own: Floats) -> Floats:
        return np.asarray(own * (1 - own / np.maximum(own.sum(-1, keepdims=True), _TINY)))

    by_kind = shared(worth).sum(0)
    if_one_kind = shared(worth.sum(0))
    part = np.divide(by_kind, if_one_kind, out=np.ones(len(by_kind)), where=if_one_kind > 0)
    return np.asarray(np.minimum(part, 1))
