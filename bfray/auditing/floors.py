"""Whether a group kept its floor and its ceiling. Integers decide everything.

A group's own clock s counts the rounds in which it was present, and its debt is β s less its
pulls. The debt peaks just before a pull and at the end, so only those rounds are looked at.
With slots or counts, read "exposure" for both rounds and pulls.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from bfray.auditing.checks import CheckGrid
from bfray.common.arrays import Integers

_DIGITS = 4


class FloorCheck(NamedTuple):
    min_floor_slack: int
    worst_shortfall: float
    longest_gap: int
    first_break: int | None  # a round of the log, as are the rest
    last_break: int | None
    shortfall_from: int | None
    shortfall_to: int | None


class Waits(NamedTuple):
    """The stretches in which a group falls behind: its clock and its pulls at both ends of each."""

    starts: Integers
    got_at_starts: Integers
    ends: Integers
    got_at_ends: Integers


class Service:
    """When one group was present, and when it was pulled."""

    def __init__(
        self,
        rows: Integers,
        grid: CheckGrid,
        absences: Integers | None = None,
        earlier: tuple[int, int] = (0, 0),
    ) -> None:
        self.grid = grid
        self._limit = grid.allowance * grid.unit
        self._earlier_got, self._earlier_clock = earlier
        self._absences = grid.position(np.zeros((0, 2), int) if absences is None else absences)
        self._missed = np.concatenate([[0], np.cumsum(np.diff(self._absences).ravel())])
        self.present = grid.length - int(self._missed[-1])
        before, after, got = grid.blocks(rows)
        # By its own clock, the group has had _got[j] from _starts[j] to _ends[j].
        self._starts = np.concatenate([[0], self.clock(after)])
        self._ends = np.concatenate([self.clock(before), [self.present]])
        self._got = np.concatenate([[0], got])
        self.got = int(self._got[-1])

    @property
    def waits(self) -> Waits:
        return Waits(self._starts, self._got, self._ends, self._got)

    @property
    def others_waits(self) -> Waits:
        """A group gains on its ceiling just when all the others together fall behind."""
        starts = self._ends[:-1]
        ends = self._starts[1:]
        return Waits(starts, starts - self._got[:-1], ends, ends - self._got[1:])

    def clock(self, positions: Integers) -> Integers:
        if not len(self._absences):
            return positions
        begun = np.searchsorted(self._absences[:, 0], positions)
        still_to_miss = (np.concatenate([[0], self._absences[:, 1]])[begun] - positions).clip(0)
        return np.asarray(positions - self._missed[begun] + still_to_miss)

    def check(self, beta: Fraction, is_steady: bool) -> FloorCheck:
        top, bottom = beta.as_integer_ratio()
        limit = self._limit * bottom
        unit = self.grid.unit * bottom
        peaks, lows, first, last = self._shortfalls(beta)
        worst = int(peaks[last] - lows[last])
        is_broken = (peaks >= limit) & (self._ends > 0)
        if is_steady:  # A shortfall under 2 means at least ⌊β L⌋ − 1 pulls in any L rounds.
            is_broken |= peaks - lows >= 2 * limit
        first_break = last_break = None
        if is_broken[j := int(is_broken.argmax())]:
            debt = min(limit, int(lows[j]) + 2 * limit) if is_steady else limit
            got = int(self._got[j]) + self._earlier_got
            due = -(-(debt + got * bottom) // top) - self._earlier_clock
            first_break = self.round_at(max(due, int(self._starts[j]), 1))
            last_break = self.round_at(int(self._ends[-1 - is_broken[::-1].argmax()]))
        has_first_round = self.got > 0 and self._ends[0] == 0
        stretch = self.rounds_of(int(self._starts[first]), int(self._ends[last])) if worst else None
        return FloorCheck(
            -(int(peaks[int(has_first_round) :].max()) // unit),
            worst / unit,
            int((self._ends - self._starts).max()) // self.grid.unit,
            first_break,
            last_break,
            *(stretch or (None, None)),
        )

    def first_round_over(self, ceiling: Fraction, steady_excess: int | None) -> int | None:
        """Find the first round with over ⌈γ s⌉ pulls, or with `steady_excess` in one stretch."""
        limit = self._limit * ceiling.denominator
        excess = -self._debts(ceiling, self._starts[1:], self._got[1:])
        is_over = excess >= limit
        if steady_excess:
            before = -self._debts(ceiling, self._ends[:-1], self._got[:-1])
            is_over |= excess - np.minimum.accumulate(before) >= steady_excess * limit
        return self.round_at(int(self._starts[1 + is_over.argmax()])) if is_over.any() else None

    def largest_floor(self, is_steady: bool, at_most: Fraction = Fraction(1)) -> Fraction:
        """Find the largest floor that the group kept, to four digits.

        Each step lowers it to the most that the tightest stretch allows.
        """
        beta = _rounded_down(at_most)
        j = int(((self._got + self._limit) / self._ends.clip(0.5)).argmin())
        if self._ends[j]:
            beta = min(beta, _just_under(int(self._got[j]) + self._limit, int(self._ends[j])))
        while is_steady:
            peaks, lows, first, last = self._shortfalls(beta)
            if peaks[last] - lows[last] < 2 * self._limit * beta.denominator:
                break
            got = self._got[last] - self._got[first]
            length = self._ends[last] - self._starts[first]
            beta = _just_under(int(got) + 2 * self._limit, int(length))
        return beta

    def course(self, beta: Fraction, cuts: Integers) -> tuple[Any, Any]:
        """Give the least slack and the share of pulls from each check in `cuts` to the next."""
        clock = self.clock(self.grid.position(cuts))
        unit = self.grid.unit * beta.denominator
        waits = np.searchsorted(self._starts, clock, "right") - 1
        at_cuts = -(self._debts(beta, clock, self._got[waits]) // unit).astype(np.int64)
        at_peaks = -(self._debts(beta, self._ends, self._got) // unit).astype(np.int64)
        within = np.where(np.diff(waits), np.minimum.reduceat(at_peaks, waits)[:-1], at_cuts[1:])
        present = np.diff(clock)
        shares = np.diff(self._got[waits]) / np.where(present, present, np.nan)
        return np.minimum(within, at_cuts[1:]), shares

    def round_at(self, clock: int) -> int:
        return self.grid.round_at(self._position_at(clock))

    def rounds_of(self, start: int, end: int) -> tuple[int, int]:
        """Give the first and last round of a stretch of the group's own clock."""
        return self.grid.round_at(self._position_at(start + 1) - 1) + 1, self.round_at(end)

    def _shortfalls(self, beta: Fraction) -> tuple[Any, Any, int, int]:
        """Give each wait's last debt, the least debt so far, and the worst rise's two waits."""
        peaks, troughs = (self._debts(beta, at, self._got) for at in (self._ends, self._starts))
        lows = np.minimum.accumulate(troughs)
        last = int((peaks - lows).argmax())
        return peaks, lows, int(troughs[: last + 1].argmin()), last

    def _debts(self, beta: Fraction, clock: Integers, got: Integers) -> Any:
        """Give the debts times β's denominator, as Python integers if 64 bits could overflow."""
        longest = self._earlier_clock + self.present + 2 * self._limit
        kind = np.int64 if beta.denominator * longest < 2**62 else object
        debts = clock.astype(kind, copy=False) * beta.numerator
        debts -= got.astype(kind, copy=False) * beta.denominator
        debts += self._earlier_clock * beta.numerator - self._earlier_got * beta.denominator
        return debts

    def _position_at(self, clock: int) -> int:
        left_at = self._absences[:, 0] - self._missed[:-1]
        return clock + int(self._missed[np.searchsorted(left_at, clock)])


def largest_floors(services: list[Service], is_steady: bool) -> tuple[Fraction, ...]:
    """Floors round down, so these could add up to more than 1. Then none exceeds its share."""
    floors = tuple(service.largest_floor(is_steady) for service in services)
    if sum(floors) <= 1:
        return floors
    total = sum(service.got for service in services)
    return tuple(s.largest_floor(is_steady, Fraction(s.got, total)) for s in services)


def _last_place(share: Fraction) -> Fraction:
    return Fraction(10) ** (math.ceil(math.log10(share)) - _DIGITS)


def _rounded_down(share: Fraction) -> Fraction:
    return share and share - share % _last_place(share)


def _just_under(pulls: int, rounds: int) -> Fraction:
    share = Fraction(pulls, rounds)
    return share - (share % _last_place(share) or _last_place(share))
