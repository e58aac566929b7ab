"""Each group's finding: a lasting shortage, a drought, a break that chance explains, or none."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from bfray.auditing.chance import ChanceModel, find_drought, is_short
from bfray.auditing.checks import CheckGrid, check_grids
from bfray.auditing.floors import FloorCheck, Service, largest_floors
from bfray.auditing.log import NO_ROWS, AuditLog, RulesInForce, ends_of
from bfray.auditing.presence import is_within, merged, rows_past_ceilings
from bfray.common.arrays import Integers


class Finding(StrEnum):
    """What the audit says of a group. The gravest comes first."""

    SHORT = "short"
    OVER = "over"
    DROUGHT = "drought"
    CHANCE = "chance"
    HELD = "held"


BEYOND_CHANCE = (Finding.SHORT, Finding.OVER, Finding.DROUGHT)
_RISK = 0.025  # for each test, that it finds something in any group of a fair random log
# Where no floor is given, a drought is a stretch under this part of the group's overall share.
_PART_OF_USUAL = 0.8


class Episode(NamedTuple):
    first: int  # round
    last: int
    share: float  # what the group got in it
    share_elsewhere: float = 0.0  # what it got in the rest of the log
    is_most_of_the_log: bool = False


@dataclass(frozen=True)
class Case:
    """One group under one set of rules."""

    group: int
    rows: tuple[int, int]  # from, and up to
    beta: Fraction
    ceiling: Fraction
    service: Service
    floor: FloorCheck
    first_over: int | None  # the first round in which the ceiling broke
    is_short: bool
    drought: Episode | None
    excess: Episode | None  # where the group was over its ceiling by more than chance

    @property
    def finding(self) -> Finding:
        if self.is_short:
            return Finding.SHORT
        if self.excess:
            return Finding.OVER
        if self.drought:
            return Finding.DROUGHT
        return Finding.CHANCE if self.floor.first_break or self.first_over else Finding.HELD

    @property
    def share(self) -> float:
        return self.service.got / max(self.service.present, 1)

    @property
    def rank(self) -> tuple[int, bool, float]:
        """A sort key that puts the worst case first."""
        is_usual = self.drought is not None and self.drought.is_most_of_the_log
        return list(Finding).index(self.finding), is_usual, -self.floor.worst_shortfall


def judge_groups(log: AuditLog, rules: Sequence[RulesInForce], is_steady: bool) -> list[Case]:
    judge = _GroupJudge(log, is_steady, len(rules))
    ends = ends_of(rules, log.rows)
    return [case for pair in zip(rules, ends, strict=True) for case in judge.cases(*pair)]


class _GroupJudge:
    def __init__(self, log: AuditLog, is_steady: bool, stretches: int) -> None:
        self.log = log
        self.is_steady = is_steady
        self.strict, self.by_time = check_grids(log)
        self.risk = _RISK / len(log.groups) / stretches
        size = 1.0
        if log.pages and log.exposure is not None:  # Uneven draws vary as fewer, larger ones do.
            attention = log.pages.attention[log.pages.slots] / log.pages.attention.max()
            size = self.strict.unit * float(np.average(attention, weights=log.exposure))
        starts = log.rows if self.by_time.checks is None else len(self.by_time.checks)
        self.draws = ChanceModel(size, starts, 2 * self.strict.allowance * self.strict.unit)

    def cases(self, rules: RulesInForce, end: int) -> list[Case]:
        groups = range(len(self.log.groups))
        span = (rules.first, end)
        services = [self._service(g, rules, end, self.strict) for g in groups]
        betas = rules.beta or largest_floors(services, self.is_steady)
        ceilings = rules.ceiling or (Fraction(1),) * len(groups)
        forced = rows_past_ceilings(self.log, rules, end, self.is_steady)
        cases = []
        for g, service, beta, ceiling in zip(groups, services, betas, ceilings, strict=True):
            floor = service.check(beta, self.is_steady)
            length = service.present
            short = floor.first_break and is_short(service.got, length, *self._criteria(beta))
            drought = None
            if rules.beta is None:
                if self.log.has_order and 0 < service.got < length:
                    usual = _PART_OF_USUAL * service.got / length
                    drought = self._drought(g, rules, end, service, usual)
            elif floor.worst_shortfall * self.strict.unit >= self.draws.least_shortfall:
                drought = self._drought(g, rules, end, service, float(beta))
            first_over, excess = self._check_ceiling(g, rules, end, ceiling, forced)
            cases.append(
                Case(
                    g, span, beta, ceiling, service, floor, first_over, bool(short), drought, excess
                )
            )
        return cases

    def _drought(
        self, g: int, rules: RulesInForce, end: int, service: Service, floor: float
    ) -> Episode | None:
        is_same = self.by_time is self.strict
        timed = service if is_same else self._service(g, rules, end, self.by_time)
        found = find_drought(timed.waits, timed.got, timed.present, floor, self.draws, self.risk)
        if not found:
            return None
        length = found.end - found.start
        rest = timed.present - length
        return Episode(
            *timed.rounds_of(found.start, found.end),
            share=found.got / length,
            share_elsewhere=(timed.got - found.got) / max(rest, 1),
            is_most_of_the_log=length > rest,
        )

    def _check_ceiling(
        self, g: int, rules: RulesInForce, end: int, ceiling: Fraction, forced: Integers
    ) -> tuple[int | None, Episode | None]:
        """A ceiling of γ is a floor of 1 − γ for all the other groups together."""
        if ceiling >= 1:
            return None, None
        strict = self._service(g, rules, end, self.strict, forced)
        # Where more than three groups all have ceilings, the allocator may need one round more.
        is_crowded = len(self.log.groups) > 3 and max(rules.ceiling or [1]) < 1
        steady_excess = 2 + is_crowded if self.is_steady else None
        if not (first_over := strict.first_round_over(ceiling, steady_excess)):
            return None, None
        timed = self._service(g, rules, end, self.by_time, forced)
        test = self._criteria(1 - ceiling)
        others = timed.present - timed.got
        length = timed.present
        if is_short(others, length, *test):
            return first_over, Episode(*timed.rounds_of(0, length), timed.got / length)
        if found := find_drought(timed.others_waits, others, length, *test):
            share = 1 - found.got / (found.end - found.start)
            return first_over, Episode(*timed.rounds_of(found.start, found.end), share)
        return first_over, None

    def _criteria(self, floor: Fraction) -> tuple[float, ChanceModel, float]:
        return float(floor), self.draws, self.risk

    def _service(
        self, g: int, rules: RulesInForce, end: int, grid: CheckGrid, forced: Integers | None = None
    ) -> Service:
        """Give a group's service as its floor counts it or, with `forced`, as its ceiling does.

        `forced` has the rows in which the ceilings could not hold. The rows under other rules
        count as rows that the group missed.
        """
        log = self.log
        rows = self.log.rows_by_group[g]
        rows = rows[slice(*np.searchsorted(rows, [rules.first, end]))]
        missed = [np.array([[0, rules.first], [end, log.rows]])]
        got, present = rules.earlier.get(g, (0, 0))
        if forced is None:
            missed += [log.absences.get(g, NO_ROWS), log.without_floors]
        else:  # A ceiling counts every round, also those for which the group was away.
            rows = rows[~is_within(forced, rows)]
            present = rules.earlier_rounds
            # An allocator may rightly use the room that forced rows left under a ceiling.
            missed += [] if log.is_from_allocator else [forced]
        return Service(rows, grid, merged(np.concatenate(missed)), (got, present))


def group_table(log: AuditLog, cases: Sequence[Case]) -> pl.DataFrame:
    """Where the rules changed, `beta` and `ceiling` are the latest, and the rest is the worst."""
    by_group: list[list[Case]] = [[] for _ in log.groups]
    for case in cases:
        by_group[case.group].append(case)
    rounds = "first_break", "last_break", "shortfall_from", "shortfall_to", "drought_from"
    types: dict[str, Any] = dict.fromkeys([*rounds, "drought_to", "first_over"], pl.Int64)
    types |= {"drought_share": pl.Float64, "ceiling": pl.Float64}
    rows = [_row(log, own) for own in by_group]
    table = pl.DataFrame(rows, schema_overrides=types, infer_schema_length=None)
    if log.times is not None:
        for name in "first_break", "drought_from", "drought_to":
            times = pl.Series(f"{name}_time", map(log.time_of, table[name]), log.times.dtype)
            table = table.with_columns(times)
    return table


def _row(log: AuditLog, cases: list[Case]) -> dict[str, Any]:
    latest = cases[-1]
    grid = cases[-1].service.grid
    floors = [case.floor for case in cases]
    deepest = max(floors, key=lambda floor: floor.worst_shortfall)
    worst = min(cases, key=lambda case: case.rank)
    rows = log.rows_by_group[latest.group]
    got, present = (sum(getattr(c.service, name) for c in cases) for name in ("got", "present"))
    row = {
        "group": log.groups[latest.group],
        "share": got / grid.length,
        "beta": float(latest.beta),
        "min_floor_slack": min(floor.min_floor_slack for floor in floors),
        "worst_shortfall": deepest.worst_shortfall,
        "longest_gap": max(floor.longest_gap for floor in floors),
        "first_break": min(filter(None, (floor.first_break for floor in floors)), default=None),
        "last_break": max(filter(None, (floor.last_break for floor in floors)), default=None),
        "shortfall_from": deepest.shortfall_from,
        "shortfall_to": deepest.shortfall_to,
        "pulls": len(rows) if log.counts is None else int(log.counts[rows].sum()),
        "present": present,
        "finding": worst.finding.value,
        "drought_from": worst.drought and worst.drought.first,
        "drought_to": worst.drought and worst.drought.last,
        "drought_share": worst.drought and worst.drought.share,
        "ceiling": float(latest.ceiling) if latest.ceiling < 1 else None,
        "first_over": min(filter(None, (case.first_over for case in cases)), default=None),
    }
    if log.pages:
        attention = float(log.pages.attention.max()) / grid.unit
        row |= {"exposure": got * attention, "present": present * attention}
    return row
