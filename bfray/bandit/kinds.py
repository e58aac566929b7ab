"""Kinds of work, and estimates that allow for them.

A reward's mean is taken to be its arm's *skill* times its kind's *ease*.
"""

from typing import NamedTuple

import numpy as np

from bfray.bandit.arrays import set_row, weighted_sums
from bfray.bandit.seen import ArmRow
from bfray.common.arrays import Floats

_IMAGINED = 1.0  # average rewards, that each arm and each kind starts with
_MOST_STEPS = 200
_TOLERANCE = 1e-5


class Kind(NamedTuple):
    name: str
    share: float  # of the rounds
    ease: float


def fit_ease(counts: Floats, totals: Floats) -> Floats:
    """Each kind's ease, scaled so that the average mix of work has an ease of 1.

    `counts` and `totals` have a row for each kind and a column for each arm. The arms start as
    equals, and stay so where no kind of work connects them.
    """
    everyone = np.ones(counts.shape[1])
    every_kind = np.ones(len(counts))
    mix = weighted_sums(counts, everyone)
    earned_by_kind = weighted_sums(totals, everyone)
    if not earned_by_kind.sum() > 0:
        return every_kind
    prior = _IMAGINED * earned_by_kind.sum() / mix.sum()
    earned_by_arm = weighted_sums(totals.T, every_kind)
    skill = everyone
    ease = np.zeros(len(counts))
    for _ in range(_MOST_STEPS):
        work = weighted_sums(counts, skill)
        # A kind is smoothed only in the result. Within the fit, that would set the arms apart.
        smoothed = (earned_by_kind + prior) / (work + _IMAGINED)
        before = ease
        ease = smoothed * (mix.sum() / (smoothed * mix).sum())
        if np.abs(ease - before).max() < _TOLERANCE:
            break
        expected = weighted_sums(counts.T, earned_by_kind / (work + 1e-100))
        skill = (earned_by_arm + prior) / (expected + prior)
    return ease


def adjusted_counts(counts: Floats, totals: Floats) -> Floats:
    """Each arm's count weighted by ease: its total over this is its mean on the average mix."""
    return weighted_sums(counts.T, fit_ease(counts, totals))


def sum_over_kinds(by_kind: Floats, records: Floats, adjusts: bool) -> None:
    """Fill the reward rows of `records` from those of each kind."""
    counts = by_kind[:, ArmRow.COUNT]
    totals = by_kind[:, ArmRow.TOTAL]
    every_kind = np.ones(len(by_kind))
    ease = fit_ease(counts, totals) if adjusts and len(by_kind) > 1 else every_kind
    counted = weighted_sums(counts.T, ease)
    earned = weighted_sums(totals.T, every_kind)
    # A lucky arm can earn more than its weighted count, and no mean may pass 1.
    enough = np.maximum(counted, earned)
    # The part of the rewards' spread that the kinds explain is not luck.
    explained = weighted_sums(counts.T, ease * (ease - 1)) * (earned / (enough + 1e-100)) ** 2
    set_row(records, ArmRow.COUNT, enough)
    set_row(records, ArmRow.TOTAL, earned)
    set_row(
        records, ArmRow.SQUARE, weighted_sums(by_kind[:, ArmRow.SQUARE].T, every_kind) - explained
    )
