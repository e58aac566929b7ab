"""A system's decisions, as the audit takes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bfray.bandit.shares import Shares
from bfray.common.arrays import Booleans, Floats, Integers

NO_ROWS = np.zeros((0, 2), np.int64)


class Spells(NamedTuple):
    """Each says that an arm was on offer, with a weight, from the row `first` up to `end`."""

    arm: Integers
    first: Integers
    end: Integers
    weight: Floats


class RulesInForce(NamedTuple):
    """The floors and ceilings from the row `first` on. They count afresh from there."""

    beta: Shares | None  # None: the largest floors that the log kept
    ceiling: tuple[Fraction, ...] | None = None  # 1 for a group that has none
    first: int = 0
    # What a group got, and for how long it was present, before the first row that the log has.
    earlier: Mapping[int, tuple[int, int]] = {}

    @property
    def earlier_rounds(self) -> int:
        return sum(got for got, _ in self.earlier.values())


class LoggedPages(NamedTuple):
    slots: Integers  # each row's, from 0
    attention: Floats  # each slot's
    ends: Integers  # how many rows there are up to the end of each page
    interval: Floats | None = None  # the low and high ends of an attention that was estimated
    is_cut: bool = False  # whether earlier pages were pruned, so that a group may start behind


class Titles(NamedTuple):
    """What the log itself calls its columns."""

    group: str = "group"
    arm: str = "arm"
    time: str = "time"


@dataclass(frozen=True)
class AuditLog:
    """A row is one round, unless there are `counts`. A group or an arm need not have any row."""

    name: str
    groups: tuple[str, ...]
    arm_names: tuple[str, ...]
    arm_groups: Integers  # each arm's place in `groups`
    arms: Integers  # each row's place in `arm_names`
    rewards: Floats  # each row's, from 0 to 1 for each of its rounds, or NaN
    counts: Integers | None = None  # how many rounds each row stands for
    times: pl.Series | None = None  # each row's, in the log's own words
    moments: pl.Series | None = None  # the same as datetimes or numbers, in order
    kinds: Integers | None = None  # each row's place in `kind_names`
    kind_names: tuple[str, ...] = ()
    pages: LoggedPages | None = None
    weights: Floats | None = None  # each arm's
    spells: Spells | None = None  # None: nothing says who was on offer
    is_from_allocator: bool = False  # Then the rows' order is sure, and `spells` cover kinds too.
    # For a group that was ever away, rows (a, b) in order: it missed the rows a to b − 1.
    absences: Mapping[int, Integers] = field(default_factory=dict)
    # Likewise, the rows in which the offer was too small for the floors, or the ceilings, to hold.
    without_floors: Integers = field(default_factory=lambda: NO_ROWS)
    without_ceilings: Integers = field(default_factory=lambda: NO_ROWS)
    unjudged: frozenset[int] = frozenset()  # the groups whose arms' shares say nothing
    min_rows: int | None = None  # Arms with fewer rounds are not compared with the others.
    # Why the rows' order seems not to be that of time, in a log that has no times.
    disorder: str | None = None
    titles: Titles = field(default_factory=Titles)
    # How many rows were left out for want of a value, by the title of the column that lacks it.
    incomplete: Mapping[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def rows(self) -> int:
        return len(self.arms)

    @cached_property
    def rounds(self) -> int:
        return self.rows if self.counts is None else int(self.counts.sum())

    @cached_property
    def exposure(self) -> Floats | None:
        """Each row's rounds times its slot's attention. None where that is always 1."""
        attention = None if self.pages is None else self.pages.attention[self.pages.slots]
        exposure: Floats | None = product(self.counts, attention)
        return exposure

    @cached_property
    def rows_by_group(self) -> list[Integers]:
        codes = self.arm_groups.astype(np.min_scalar_type(len(self.groups)))
        return places(codes[self.arms], len(self.groups))

    @cached_property
    def time_ends(self) -> Integers | None:
        """How many rows there are up to each change of time. None if no rows share a time."""
        if self.moments is None or self.is_from_allocator:
            return None
        values = self.moments.to_physical().to_numpy()
        is_last = np.append(values[1:] != values[:-1], True)
        return None if is_last.all() else np.flatnonzero(is_last) + 1

    @cached_property
    def has_repeats_on_a_page(self) -> bool:
        """Whether an arm is twice on a page, which means that the rows are not whole pages."""
        assert self.pages is not None
        page = np.searchsorted(self.pages.ends, np.arange(self.rows), "right")
        return pl.Series(page * len(self.arm_names) + self.arms).n_unique() < self.rows

    @property
    def has_order(self) -> bool:
        """Whether the rows' order may be taken for time. A table of sums has none of its own."""
        return self.moments is not None or (self.counts is None and not self.disorder)

    def with_arms(self, is_kept: Booleans) -> "AuditLog":
        """Leave out the other arms and their rows. The result serves only to judge arms."""
        rows = is_kept[self.arms]
        new_arm = np.cumsum(is_kept) - 1
        new_row = np.concatenate([[0], np.cumsum(rows)])
        pages = self.pages
        spells = self.spells
        if pages:
            pages = pages._replace(slots=pages.slots[rows], ends=np.unique(new_row[pages.ends]))
        if spells:
            kept = is_kept[spells.arm]
            spells = Spells(
                arm=new_arm[spells.arm[kept]],
                first=new_row[spells.first[kept]],
                end=new_row[spells.end[kept]],
                weight=spells.weight[kept],
            )
        return replace(
            self,
            arm_names=tuple(compress(self.arm_names, is_kept)),
            arm_groups=self.arm_groups[is_kept],
            arms=new_arm[self.arms[rows]],
            rewards=self.rewards[rows],
            counts=None if self.counts is None else self.counts[rows],
            times=None if self.times is None else self.times.filter(rows),
            moments=None if self.moments is None else self.moments.filter(rows),
            kinds=None if self.kinds is None else self.kinds[rows],
            weights=None if self.weights is None else self.weights[is_kept],
            pages=pages,
            spells=spells,
        )

    def noting(self, note: str) -> "AuditLog":
        return replace(self, notes=(*self.notes, note))

    def whole_times(self, first: Integers, end: Integers) -> tuple[Integers, Integers]:
        """Widen ranges of rows to all that share their times, since those have no order."""
        if self.time_ends is None:
            return first, end
        edges = np.concatenate([[0], self.time_ends])
        return edges[np.searchsorted(edges, first, "right") - 1], edges[np.searchsorted(edges, end)]

    def by_arm(self, values: Any = None) -> Floats:
        """Give the sum of each arm's rows' values, or their number."""
        return np.bincount(self.arms, values, len(self.arm_names)).astype(np.float64)

    def by_group(self, values: Any = None) -> Floats:
        """Give the sum of each group's arms' values, or their number."""
        return np.bincount(self.arm_groups, values, len(self.groups)).astype(np.float64)

    def time_of(self, round_number: int | None) -> Any:
        """Give the time of a round. Rounds count from 1."""
        if self.times is None or round_number is None:
            return None
        if self.counts is None:
            return self.times[round_number - 1]
        return self.times[int(np.searchsorted(self._rounds_so_far, round_number))]

    @cached_property
    def _rounds_so_far(self) -> Integers:
        return np.cumsum(np.asarray(self.counts))


def ends_of(rules: Sequence[RulesInForce], rows: int) -> list[int]:
    """Find the row at which each set of rules gives way to the next, or the log ends."""
    return [*(later.first for later in rules[1:]), rows]


def product(first: Any, second: Any) -> Any:
    """Multiply two arrays, where None stands for an array of ones."""
    return second if first is None else first if second is None else first * second


def places(codes: Any, count: int) -> list[Integers]:
    """Say where each of the codes from 0 to `count` − 1 stands."""
    # With small integers, a stable sort is a radix sort.
    order = np.argsort(codes.astype(np.min_scalar_type(count), copy=False), kind="stable")
    return np.split(order, np.searchsorted(codes[order], np.arange(1, count, dtype=codes.dtype)))
