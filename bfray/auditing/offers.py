"""The exposure that each arm's merit earns, given who was on offer for which work.

A *contest* is a set of one group's rounds, all of one kind, for which the same arms were on offer.
Its exposure is divided among them by weight times merit. An arm takes part in runs of contests,
which are numbered so that sums over a run are differences of running totals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bfray.auditing.log import AuditLog, Spells
from bfray.auditing.presence import always
from bfray.bandit.scheduler.exposures import fair_exposures
from bfray.common.arrays import Booleans, Floats, Integers

_LEAST_MERIT = 1e-9  # of its group's largest, so that running totals cannot lose it to rounding
_LEAST_WEIGHT = 1e-6  # of the largest


@dataclass(frozen=True)
class Offers:
    """The arm `arm[i]`, with `weight[i]`, was in the contests from `first[i]` up to `end[i]`."""

    arm: Integers
    first: Integers
    end: Integers
    weight: Floats
    exposure: Floats  # each contest's
    arms: int

    @cached_property
    def present(self) -> Floats:
        """Its group's exposure while each arm was on offer."""
        return self._by_arm(self.exposure, 1.0)

    @cached_property
    def has_rivals(self) -> Booleans:
        rivals = self._by_contest(np.ones(len(self.arm))) > 1.5
        return self._by_arm(self.exposure * rivals, 1.0) > 0

    def shares(self, merits: Floats) -> Floats:
        """Give each arm's fair share of the exposure for which it was on offer."""
        merits = np.maximum(merits, _LEAST_MERIT)
        return merits * self._average(self._inverse_of_total(merits), self.weight)

    def share_interval(
        self, merits: Floats, is_tried: Booleans, risk: float
    ) -> tuple[Floats, Floats]:
        """Bound each fair share, from the merits at each arm's mean and at its interval's ends.

        The other arms' errors add up in squares, as independent ones do. Two kinds do not cancel,
        and add up in full: those of hardly tried arms, and the bias from a curved merit.
        """
        middle = np.maximum(merits[0], _LEAST_MERIT)
        low = merits[1]
        high = np.maximum(merits[2], middle)
        inverse = self._inverse_of_total(middle)
        scale = self._average(inverse, self.weight)  # turns an arm's merit into its share
        bias = np.abs(high + low - 2 * middle) / ndtri(risk / 2) ** 2

        def others_error(error: Floats) -> Floats:
            random = error * is_tried
            full = np.where(is_tried, bias, error)
            squares = self._by_contest((self.weight * random[self.arm]) ** 2).clip(0)
            all_random = self._average(np.sqrt(squares) * inverse, 1.0)
            all_full = self._average(self._by_contest(self.weight * full[self.arm]) * inverse, 1.0)
            others = np.sqrt((all_random**2 - (random * scale) ** 2).clip(0))
            return np.asarray(others + (all_full - full * scale).clip(0))

        own = middle * scale
        others = (1 - middle * scale).clip(0)
        least_others = (others - others_error(middle - low)).clip(0)
        least = _least_share(own, low * scale, others, others + others_error(high - middle))
        most = 1 - _least_share(others, least_others, own, high * scale)
        return np.where(self.has_rivals, least, own), np.where(self.has_rivals, most, own)

    def _inverse_of_total(self, merits: Floats) -> Floats:
        totals = self._by_contest(self.weight * merits[self.arm])
        return np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 0)

    def _average(self, values: Floats, weight: Floats | float) -> Floats:
        """Average a value over each arm's contests, weighted by their exposure."""
        return self._by_arm(self.exposure * values, weight) / np.where(
            self.present, self.present, 1
        )

    @cached_property
    def _is_single(self) -> bool:
        return bool((self.end == self.first + 1).all())

    def _by_contest(self, values: Floats) -> Floats:
        size = len(self.exposure)
        joining = np.bincount(self.first, values, size + 1)[:size]
        if self._is_single:
            return np.asarray(joining, np.float64)
        return np.cumsum(joining - np.bincount(self.end, values, size + 1)[:size], dtype=np.float64)

    def _by_arm(self, values: Floats, weight: Floats | float) -> Floats:
        if self._is_single:
            sums = values[self.first]
        else:
            running = np.concatenate([[0], np.cumsum(values)])
            sums = running[self.end] - running[self.first]
        return np.bincount(self.arm, sums * weight, self.arms).astype(np.float64)


def find_offers(log: AuditLog, spells: Spells | None, got: Floats, does: Booleans | None) -> Offers:
    """`got` is each arm's exposure, and `does` says which kinds each arm could be given."""
    size = len(log.arm_names)
    if spells is None and does is None:
        arm, _, _, weight = always(log)
        return Offers(
            arm, log.arm_groups, log.arm_groups + 1, _above_zero(weight), log.by_group(got), size
        )
    spells = spells or always(log)
    # The rows of each group and kind are laid out one after another, on a line of their own.
    line = log.arm_groups[spells.arm]
    row_line = log.arm_groups[log.arms]
    if does is not None:
        which, kind = np.nonzero(does[spells.arm])
        spells = Spells(*(column[which] for column in spells))  # type: ignore[arg-type]
        line = line[which] * does.shape[1] + kind
        row_line = row_line * does.shape[1] + log.kinds
    first, end = (line * (log.rows + 1) + row for row in (spells.first, spells.end))
    edges = np.unique(np.concatenate([[0], first, end]))
    contest = np.searchsorted(edges, row_line * (log.rows + 1) + np.arange(log.rows), "right") - 1
    exposure = np.bincount(contest, log.exposure, len(edges)).astype(np.float64)
    first = np.searchsorted(edges, first)
    end = np.searchsorted(edges, end)
    return Offers(spells.arm, first, end, _above_zero(spells.weight), exposure, size)


def _above_zero(weights: Floats) -> Floats:
    """An arm with a weight of 0 still gets the work that nobody else is there for."""
    return np.asarray(np.maximum(weights, _LEAST_WEIGHT * (weights.max(initial=0) or 1)))


def page_limits(log: AuditLog, earned: Floats) -> Floats:
    """Give the factor that turns each arm's earned exposure into what pages can give it.

    An arm appears once on a page, so it cannot get more than every page's best slot.
    """
    factors = np.ones(len(earned))
    if not log.pages or log.counts is not None:
        return factors
    attention = log.pages.attention
    pages = len(log.pages.ends)
    if earned.max() <= earned.sum() / len(attention) or log.has_repeats_on_a_page:
        return factors
    arms = np.flatnonzero(earned > 0)
    arms = arms[np.argsort(log.arm_groups[arms], kind="stable")]
    starts = np.append(np.unique(log.arm_groups[arms], return_index=True)[1], len(arms))
    filled = attention[: len(arms)]
    wishes = earned[arms] * filled.sum() / earned.sum()
    targets = np.add.reduceat(wishes, starts[:-1])
    if log.rows >= 0.9 * pages * len(filled):  # Short pages would need a fit of their own.
        factors[arms] = fair_exposures(wishes, starts, targets, filled) / wishes
    return factors


def _least_share(own: Floats, own_low: Floats, rest: Floats, rest_high: Floats) -> Floats:
    """Bound own / (own + rest) from below, by the odds r at which own − r · rest is its error."""
    a = own_low * (2 * own - own_low)
    b = rest_high * (2 * rest - rest_high)
    whole = a + own * rest + np.sqrt(((own * rest) ** 2 - a * b).clip(0))
    return np.asarray(a / np.where(whole > 0, whole, 1))
