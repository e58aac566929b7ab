"""What made a row's reward easier or harder to earn: its kind of work, and its slot on a page."""

from typing import NamedTuple

import numpy as np
import polars as pl

from bfray.bandit.kinds import fit_ease
from bfray.bandit.slots import read_slots
from bfray.common.arrays import Booleans, Floats, Integers
from bfray.common.errors import Caution, InputError, located
from bfray.common.limits import MAX_CELLS, MAX_KINDS, MAX_SLOTS
from bfray.data.columns import FileColumns
from bfray.data.logs import numbered
from bfray.data.values import Column

NO_KIND = "(none)"
_EXPECTED_BUT_NONE = 3  # rounds; with fewer, an arm may have missed a kind by chance
_ALTERNATIONS = 4  # between the slots' attention and the kinds' ease
_MOST_SLOTS_SHOWN = 10


class LoggedRewards(NamedTuple):
    """For each row: its arm, how many rewards it holds, and their sum."""

    arms: Integers
    counts: Floats
    totals: Floats
    size: int  # how many arms there are

    def by(
        self, codes: Integers, count: int, weights: Floats | float = 1.0
    ) -> tuple[Floats, Floats]:
        """Give the weighted counts and the totals, with a row for each code and a column an arm."""
        cells = codes * self.size + self.arms
        counts, totals = (
            np.bincount(cells, values, count * self.size).astype(np.float64).reshape(count, -1)
            for values in (self.counts * weights, self.totals)
        )
        return counts, totals


class LoggedWork(NamedTuple):
    kinds: Integers | None = None  # each row's place in `kind_names`
    kind_names: tuple[str, ...] = ()
    slots: Integers | None = None  # each row's, from 0
    attention: Floats | None = None  # each slot's
    # The 95% interval of each slot's attention, as two rows, if it was estimated.
    interval: Floats | None = None


def read_work(columns: FileColumns, given_slots: object, outcomes: LoggedRewards) -> LoggedWork:
    work = LoggedWork()
    if "kind" in columns:
        names, kinds = numbered(columns.frame["kind"])
        _check_size(columns["kind"], len(names), MAX_KINDS, outcomes.size)
        work = LoggedWork(kinds, tuple(names.replace("", NO_KIND)))
    if "slot" not in columns:
        return work
    with located("slots"):
        attention = None if given_slots is None else np.array(read_slots(given_slots))
    slots = _read_slot_numbers(columns["slot"], MAX_SLOTS if attention is None else len(attention))
    if attention is not None:
        return work._replace(slots=slots, attention=attention)
    _check_size(columns["slot"], int(slots.max()) + 1, MAX_SLOTS, outcomes.size)
    if not outcomes.totals.any():
        raise InputError(
            "the slots' attention cannot be estimated without rewards. "
            "Name their column, or give it, such as slots = [1, 0.63, 0.5]"
        )
    attention, interval = _estimate_attention(slots, work, outcomes)
    columns.notes.append(_estimate_note(columns.titles["slot"], attention, interval))
    return work._replace(slots=slots, attention=attention, interval=interval)


def who_does(rounds: Floats, groups: Integers) -> Booleans:
    """Say for each kind and arm whether the arm did that kind, or may have missed it by chance."""
    of_group = np.stack([np.bincount(groups, row)[groups] for row in rounds])
    expected = of_group * rounds.sum(0) / np.maximum(of_group.sum(0), 1)
    return np.asarray((rounds > 0) | ((of_group > 0) & (expected < _EXPECTED_BUT_NONE)))


def _check_size(column: Column, count: int, most: int, arms: int) -> None:
    if count > (limit := min(most, MAX_CELLS // arms)):
        raise InputError(
            f"column {column.name!r} has {count:,} values, and with {arms:,} arms there can be "
            f"{limit:,} at most. Check the column, or merge the rarer values"
        )


def _read_slot_numbers(column: Column, count: int) -> Integers:
    numbers = column.cells.cast(pl.Float64, strict=False)
    fix = "Number the slots from 1" + (", and list each one in slots" if count < MAX_SLOTS else "")
    is_slot = (numbers.is_between(1, count) & (numbers == numbers.floor())).fill_null(False)
    column.refuse(~is_slot, f"is not a slot from 1 to {count:,}. {fix}")
    return np.asarray(numbers.cast(pl.Int64).to_numpy() - 1)


def _estimate_attention(
    slots: Integers, work: LoggedWork, outcomes: LoggedRewards
) -> tuple[Floats, Floats]:
    """A slot is fitted as a kind of work, and the best one has an attention of 1."""
    count = int(slots.max()) + 1
    counts, totals = outcomes.by(slots, count)
    ease = fit_ease(counts, totals)
    for _ in range(_ALTERNATIONS if work.kinds is not None else 0):
        assert work.kinds is not None
        of_kind = fit_ease(*outcomes.by(work.kinds, len(work.kind_names), ease[slots]))
        counts, totals = outcomes.by(slots, count, of_kind[work.kinds])
        ease = fit_ease(counts, totals)
    is_seen = counts.sum(1) > 0
    best = int((ease * is_seen).argmax())
    attention = np.minimum(ease / ease[best], 1)

    # The information on the log of each ease, once the arms' own skills are fitted.
    expected = ease[:, None] * counts
    skill = totals.sum(0) / np.maximum(expected.sum(0), 1e-300)
    expected *= skill
    shared = (expected / np.maximum(expected.sum(0), 1e-300)) @ expected.T
    information = np.diag(expected.sum(1) * (1 + 1e-9) + 1e-9) - shared
    others = np.arange(count) != best
    variances = np.zeros(count)
    variances[others] = np.diag(np.linalg.inv(information[np.ix_(others, others)]))
    # Rewards vary no more than rare events of their typical size do.
    typical = min(float(outcomes.totals @ outcomes.totals / outcomes.totals.sum()), 1.0)
    margin = np.minimum(1.96 * np.sqrt(variances.clip(0) * typical), 20)
    return attention, attention * np.exp([-margin, margin])


def _estimate_note(title: str, attention: Floats, interval: Floats) -> str:
    parts = [
        f"{value:.2g}"
        + (f" ({low:.2g} to {high:.2g})" if 0 < high - low < 100 else "")
        + " (unknown)" * bool(high - low >= 100)
        for value, low, high in zip(attention, *interval, strict=True)
    ]
    shown = ", ".join(parts[:_MOST_SLOTS_SHOWN]) + ", ..." * (len(parts) > _MOST_SLOTS_SHOWN)
    kind = Caution if (interval[1] > 2 * interval[0]).any() else str
    return kind(
        f"the attention of each slot in {title!r} is estimated from the log, with 95% intervals: "
        f"{shown}. What follows takes these as exact. If you know them, set slots = [...]"
    )
