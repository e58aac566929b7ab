"""Whether a group kept its floor. Integers decide everything.

A group's own clock s counts the rounds in which it was present, and its debt is β s less its
pulls. The debt peaks just before a pull and at the end, so only those rounds are looked at.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.merits import Integers

_STEADY_LIMIT = 2  # a shortfall under 2 is at least ⌊β L⌋ − 1 pulls in any L rounds
_DIGITS = 4


class Finding(NamedTuple):
    min_floor_slack: int
    worst_shortfall: float
    longest_gap: int
    first_break: int | None  # a round of the log, as are the rest
    last_break: int | None
    shortfall_from: int | None
    shortfall_to: int | None


class Service:
    """When one group was present, and when it was pulled."""

    def __init__(
        self,
        pulled: Integers,
        rounds: int,
        absences: Integers | None = None,
        earlier: tuple[int, int] = (0, 0),
    ) -> None:
        self._earlier_pulls, self._earlier_clock = earlier
        self._absences = np.zeros((0, 2), np.int64) if absences is None else absences
        self._missed = np.concatenate([[0], np.cumsum(np.diff(self._absences).ravel())])
        self.pulls, self.present = len(pulled), rounds - int(self._missed[-1])
        # By its own clock, the group has had j pulls from _starts[j] to _ends[j].
        edges = np.concatenate([[0], self.clock(pulled), [self.present + 1]])
        self._starts, self._ends = edges[:-1], edges[1:] - 1

    def clock(self, rounds: Integers) -> Integers:
        if not len(self._absences):
            return rounds
        begun = np.searchsorted(self._absences[:, 0], rounds)
        still_to_miss = (np.concatenate([[0], self._absences[:, 1]])[begun] - rounds).clip(0)
        return np.asarray(rounds - self._missed[begun] + still_to_miss)

    def check(self, beta: Fraction, is_steady: bool) -> Finding:
        top, bottom = beta.as_integer_ratio()
        peaks, troughs = self._debts(beta, self._ends), self._debts(beta, self._starts)
        lows = np.minimum.accumulate(troughs)
        shortfalls = peaks - lows
        worst = int(shortfalls.argmax())
        stretch = int(self._starts[troughs[: worst + 1].argmin()]) + 1, int(self._ends[worst])
        is_broken = (peaks >= bottom) & (self._ends > 0)
        if is_steady:
            is_broken |= shortfalls >= _STEADY_LIMIT * bottom
        first_break = last_break = None
        if is_broken[j := int(is_broken.argmax())]:
            limit = min(bottom, int(lows[j]) + _STEADY_LIMIT * bottom) if is_steady else bottom
            due = -(-(limit + (j + self._earlier_pulls) * bottom) // top) - self._earlier_clock
            first_break = self._round_at(max(due, 1))
            last_break = self._round_at(int(self._ends[-1 - is_broken[::-1].argmax()]))
        has_first_round = self.pulls > 0 and self._ends[0] == 0
        return Finding(
            -(int(peaks[int(has_first_round) :].max()) // bottom),
            int(shortfalls[worst]) / bottom,
            int((self._ends - self._starts).max()),
            first_break,
            last_break,
            *(self._round_at(end) if shortfalls[worst] else None for end in stretch),
        )

    def largest_floor(self, is_steady: bool, at_most: Fraction = Fraction(1)) -> Fraction:
        """To four digits. Each step takes the most that the tightest stretch allows."""
        beta = _rounded_down(at_most)
        j = int((np.arange(1, self.pulls + 2) / self._ends.clip(0.5)).argmin())
        if self._ends[j]:
            beta = min(beta, _just_under(Fraction(j + 1, int(self._ends[j]))))
        while is_steady and (found := self.check(beta, True)).first_break:
            before, end = self.clock(
                np.array([(found.shortfall_from or 1) - 1, found.shortfall_to])
            )
            pulls = int(self._pulls_by(end) - self._pulls_by(before))
            beta = _just_under(Fraction(pulls + _STEADY_LIMIT, int(end - before)))
        return beta

    def course(self, beta: Fraction, cuts: Integers) -> tuple[Any, Any]:
        """From each of the rounds `cuts` to the next: the least slack, and the share of pulls."""
        clock = self.clock(cuts)
        pulls = self._pulls_by(clock)
        at_cuts = -(self._debts(beta, clock, pulls) // beta.denominator).astype(np.int64)
        at_peaks = -(self._debts(beta, self._ends) // beta.denominator).astype(np.int64)
        within = np.where(np.diff(pulls), np.minimum.reduceat(at_peaks, pulls)[:-1], at_cuts[1:])
        present = np.diff(clock)
        shares = np.diff(pulls) / np.where(present, present, np.nan)
        return np.minimum(within, at_cuts[1:]), shares

    def _pulls_by(self, clock: Any) -> Any:
        return np.searchsorted(self._starts, clock, "right") - 1

    def _debts(self, beta: Fraction, clock: Integers, pulls: Integers | None = None) -> Any:
        """Times β's denominator; in Python's own integers where 64 bits would not do."""
        longest = self._earlier_clock + self.present + _STEADY_LIMIT
        kind = np.int64 if beta.denominator * longest < 2**62 else object
        counts = np.arange(len(clock)) if pulls is None else pulls
        debts = clock.astype(kind, copy=False) * beta.numerator
        debts -= counts.astype(kind, copy=False) * beta.denominator
        debts += self._earlier_clock * beta.numerator - self._earlier_pulls * beta.denominator
        return debts

    def _round_at(self, clock: int) -> int:
        left_at = self._absences[:, 0] - self._missed[:-1]
        return clock + int(self._missed[np.searchsorted(left_at, clock)])


def largest_floors(services: list[Service], is_steady: bool) -> tuple[Fraction, ...]:
    """Floors round down, so these could add up to more than 1. Then none exceeds its share."""
    floors = tuple(service.largest_floor(is_steady) for service in services)
    if sum(floors) <= 1:
        return floors
    rounds = sum(service.pulls for service in services)
    return tuple(s.largest_floor(is_steady, Fraction(s.pulls, rounds)) for s in services)


def _last_place(share: Fraction) -> Fraction:
    return Fraction(10) ** (math.ceil(math.log10(share)) - _DIGITS)


def _rounded_down(share: Fraction) -> Fraction:
    return share and share - share % _last_place(share)


def _just_under(share: Fraction) -> Fraction:
    return share - (share % _last_place(share) or _last_place(share))
