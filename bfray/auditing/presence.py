"""Who was there when, as far as a log's own rows tell."""

import math
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from bfray.auditing.log import NO_ROWS, AuditLog, RulesInForce, Spells
from bfray.common.arrays import Booleans, Integers
from bfray.common.errors import Caution

Present = Literal["always", "active", "daily"]

_RISK = 0.05  # that any arm of a log in which all were present seems to join late or leave early
_FEW_ROWS_A_DAY = 4


def always(log: AuditLog) -> Spells:
    size = len(log.arm_names)
    return _spells(log, np.arange(size), np.zeros(size, np.int64), np.full(size, log.rows))


def with_presence(log: AuditLog, present: Present | None, days: Integers | None) -> AuditLog:
    """`days` numbers each row's date from 0, in order, and is needed for "daily"."""
    if present is None:
        return log
    if present == "always":
        return replace(log, spells=always(log))
    if days is None:
        first, end = _spans(log)
        absences = {}
        for g, rows in enumerate(log.rows_by_group):
            starts, ends = log.whole_times(rows[:1], rows[-1:] + 1)
            absences[g] = merged(np.array([[0, starts[0]], [ends[0], log.rows]]))
        if not log.has_order:
            note = "--present active goes by the rows' order, which seems not to be that of time"
            log = log.noting(Caution(f"{note}. Name a column of times with --time"))
        return replace(log, spells=_spells(log, np.arange(len(end)), first, end), absences=absences)
    count = int(days[-1]) + 1
    edges = np.searchsorted(days, np.arange(count + 1))
    arm, day = np.divmod(pl.Series(log.arms * count + days).unique().sort().to_numpy(), count)
    absences = {}
    for g, rows in enumerate(log.rows_by_group):
        missed = np.flatnonzero(np.bincount(days[rows], minlength=count) == 0)
        absences[g] = merged(np.column_stack([edges[missed], edges[missed + 1]]))
    if log.rounds < _FEW_ROWS_A_DAY * len(arm):
        note = (
            f"on a day when an arm has rows, it has {log.rounds / len(arm):.1f} on average. With "
            "so few, --present daily takes many days without work for days off, which evens out "
            "the shares"
        )
        log = log.noting(Caution(note))
    return replace(log, spells=_spells(log, arm, edges[day], edges[day + 1]), absences=absences)


def spells_if_some_came_or_left(log: AuditLog) -> Spells | None:
    """Take each arm from its first row to its last, where chance does not explain the gap."""
    if not log.has_order:
        return None
    first, end = _spans(log)
    rows = log.by_arm(log.counts)
    tests = 2 * len(first)
    is_late, is_gone = (is_long_gap(gap, rows, log.rows, tests) for gap in (first, log.rows - end))
    if not (is_late | is_gone).any():
        return None
    return _spells(log, np.arange(len(first)), first * is_late, np.where(is_gone, end, log.rows))


def is_long_gap(gap: Integers, pulls: np.ndarray, rows: int, tests: int) -> Booleans:
    """Say whether pulls that fell anywhere among `rows` would hardly all have missed the gap."""
    return np.asarray(pulls * np.log1p(-gap / (rows + 1)) < math.log(_RISK / tests))


def rows_past_ceilings(log: AuditLog, rules: RulesInForce, end: int, is_steady: bool) -> Integers:
    """Find the ranges in which the groups present could not all stay under their ceilings."""
    if log.is_from_allocator and log.pages:
        return log.without_ceilings
    if not (rules.ceiling and log.absences):
        return NO_ROWS
    rows = np.arange(rules.first, end)
    room = np.zeros(end - rules.first)
    for g, ceiling in enumerate(map(float, rules.ceiling)):
        is_present = ~is_within(log.absences.get(g, NO_ROWS), rows)
        if not log.is_from_allocator:
            room += ceiling * is_present
            continue
        # An allocator remembers an excess, so it is forced whenever no group has room just then.
        steps = (log.arm_groups[log.arms[rows]] == g) - ceiling
        excess = np.concatenate([[0], np.cumsum(steps)[:-1]])
        excess += rules.earlier.get(g, (0, 0))[0] - ceiling * rules.earlier_rounds
        if is_steady:
            excess -= np.minimum.accumulate(excess.clip(None, 0))
        room += is_present & (excess < ceiling - 1e-6)
    forced = rows[room < 1 - 1e-9]
    return merged(np.column_stack([forced, forced + 1]))


def is_within(ranges: Integers, rows: Integers) -> Booleans:
    return np.asarray(np.searchsorted(ranges.ravel(), rows, "right") % 2 == 1)


def merged(ranges: Integers) -> Integers:
    """Give the same rows as ranges (from, up to) that are in order, apart and not empty."""
    ranges = ranges[ranges[:, 0] < ranges[:, 1]]
    if not len(ranges):
        return ranges
    starts, ends = ranges[np.argsort(ranges[:, 0])].T
    ends = np.maximum.accumulate(ends)
    is_apart = starts[1:] > ends[:-1]
    return np.column_stack([starts[np.append(True, is_apart)], ends[np.append(is_apart, True)]])


def _spans(log: AuditLog) -> tuple[Integers, Integers]:
    """Give each arm's first row, and the row after its last."""
    size = len(log.arm_names)
    rows = np.arange(log.rows)
    first = np.full(size, log.rows)
    last = np.full(size, -1)
    np.minimum.at(first, log.arms, rows)
    np.maximum.at(last, log.arms, rows)
    return log.whole_times(first, last + 1)


def _spells(log: AuditLog, arm: Integers, first: Integers, end: Integers) -> Spells:
    return Spells(arm, first, end, np.ones(len(arm)) if log.weights is None else log.weights[arm])
