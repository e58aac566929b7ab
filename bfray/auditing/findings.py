"""The audit of a log: its tables, and what a reader should bear in mind."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bfray.auditing.arms import ACCUSED
from bfray.auditing.groups import BEYOND_CHANCE, Case, Finding, group_table, judge_groups
from bfray.auditing.log import AuditLog, RulesInForce
from bfray.auditing.presence import is_long_gap
from bfray.auditing.rare import judge_common_arms
from bfray.bandit.merits import Merit
from bfray.common.arrays import Floats, Integers
from bfray.common.numbers import shown

if TYPE_CHECKING:
    from bfray.plugins.merit import UserMerit

_FIRST_COLUMNS = "group", "share", "beta", "min_floor_slack", "worst_shortfall", "longest_gap"
_MOST_NAMED = 3


class Findings:
    def __init__(
        self,
        log: AuditLog,
        rules: Sequence[RulesInForce],
        is_steady: bool,
        merit: "Merit | UserMerit",
    ) -> None:
        self.log = log
        self.rules = rules
        self.is_steady = is_steady
        self.merit = merit
        self.has_beta = rules[-1].beta is not None
        self.cases = judge_groups(log, rules, is_steady)
        self.latest = self.cases[-len(log.groups) :]
        judged = judge_common_arms(log, merit)
        self.judgement = judged.judgement
        self.rare = judged.rare
        self.arms = judged.arms.drop("assumed_mean")
        first = [*_FIRST_COLUMNS, "policy_distance"]
        groups = group_table(log, self.cases).hstack(self.judgement.groups)
        self.groups = groups.select(*first, pl.exclude(first))
        self.floors_held = not any(case.floor.first_break for case in self.cases)
        self.ceilings_held = not any(case.first_over for case in self.cases)
        self.notes = [*log.notes, *judged.notes, *self._doubts()]

    @cached_property
    def worst_cases(self) -> list[Case]:
        """Each group's worst case, with the worst of all first."""
        worst: dict[int, Case] = {}
        for case in sorted(self.cases, key=lambda case: case.rank):
            worst.setdefault(case.group, case)
        return [*worst.values()]

    @property
    def beyond_chance(self) -> list[Case]:
        return [case for case in self.worst_cases if case.finding in BEYOND_CHANCE]

    @cached_property
    def accused(self) -> pl.DataFrame:
        """The arms with too few or too many pulls, those that lost or gained the most first."""
        share = pl.col("share")
        fair = pl.col("fair_share")
        rounds = (share - fair).abs() * pl.col("pulls").sum().over("group")
        ranked = self.arms.sort(rounds, descending=True, nulls_last=True, maintain_order=True)
        return ranked.filter(pl.col("verdict").is_in(ACCUSED))

    @property
    def kinds(self) -> pl.DataFrame | None:
        log = self.log
        if log.kinds is None:
            return None
        shares = np.bincount(log.kinds, log.counts, len(log.kind_names)) / log.rounds
        ease = self.judgement.evidence.ease
        return pl.DataFrame({"kind": log.kind_names, "share": shares, "ease": ease})

    @cached_property
    def rounds_by_kind(self) -> dict[tuple[str, str], Floats]:
        """For each group and arm, its rounds of each kind of work. It is empty without kinds."""
        log = self.log
        if log.kinds is None:
            return {}
        kinds = len(log.kind_names)
        rounds = np.bincount(log.arms * kinds + log.kinds, log.counts, len(log.arm_names) * kinds)
        names = zip((log.groups[g] for g in log.arm_groups), log.arm_names, strict=True)
        return dict(zip(names, rounds.reshape(-1, kinds).astype(float), strict=True))

    @cached_property
    def kinds_not_offered(self) -> dict[tuple[str, str], dict[str, float]]:
        """For each arm, the kinds that earn it no share, with their parts of its group's rounds."""
        log = self.judgement.log
        does = self.judgement.evidence.does
        if does is None or log.kinds is None:
            return {}
        kinds = len(log.kind_names)
        cells = log.arm_groups[log.arms] * kinds + log.kinds
        rounds = np.bincount(cells, log.counts, len(log.groups) * kinds).reshape(-1, kinds)
        parts = rounds / rounds.sum(1, keepdims=True).clip(1)
        missed: dict[tuple[str, str], dict[str, float]] = {}
        for arm, kind in np.argwhere(~does & (parts[log.arm_groups] > 0)):
            group = log.arm_groups[arm]
            own = missed.setdefault((log.groups[group], log.arm_names[arm]), {})
            own[log.kind_names[kind]] = float(parts[group, kind])
        return missed

    @property
    def slots(self) -> pl.DataFrame | None:
        if not (pages := self.log.pages):
            return None
        count = len(pages.attention)
        low, high = np.full((2, count), np.nan) if pages.interval is None else pages.interval
        columns = {"slot": np.arange(1, count + 1), "attention": pages.attention}
        return pl.DataFrame(columns | {"low": low, "high": high}, nan_to_null=True)

    def _doubts(self) -> Iterator[str]:
        log = self.log
        judgement = self.judgement
        is_unanswered = np.isnan(log.rewards)
        unanswered = int((is_unanswered if log.counts is None else log.counts[is_unanswered]).sum())
        if unanswered == log.rounds:
            yield "the log has no rewards, so merits are unknown. Name their column with --reward"
        elif unanswered:
            yield f"rounds without a reward ({unanswered:,}) count as pulls, but not in any mean"
        if log.spells is None and log.has_order:
            yield from self._doubts_about_presence()
        if log.kinds is not None and not log.is_from_allocator:
            yield from islice(self._doubts_about_kinds(log.kinds), _MOST_NAMED)
        isolated = judgement.evidence.is_isolated
        if isolated is not None and isolated.any():
            names = shown([judgement.log.arm_names[arm] for arm in np.flatnonzero(isolated)[:12]])
            yield (
                f"{names} share no kind of work with any other arm, so the log cannot compare "
                "them, and they are taken as equal"
            )

    def _doubts_about_kinds(self, kinds: Integers) -> Iterator[str]:
        log = self.log
        for case in self.beyond_chance:
            done = np.bincount(kinds[log.rows_by_group[case.group]], minlength=len(log.kind_names))
            if case.is_short and done.any() and not done.all():
                never = shown([log.kind_names[kind] for kind in np.flatnonzero(done == 0)])
                yield (
                    f"{log.groups[case.group]!r} never got the kinds {never}, but their rounds "
                    "count towards its floor. If it cannot do them, audit the log without them"
                )

    def _doubts_about_presence(self) -> Iterator[str]:
        log = self.log
        notes = []
        for case in self.worst_cases:
            rows = log.rows_by_group[case.group]
            if case.finding == Finding.HELD or not len(rows):
                continue
            first, end = log.whole_times(rows[:1], rows[-1:] + 1)
            gaps = np.array([first[0], log.rows - end[0]])
            is_late, is_gone = is_long_gap(gaps, np.array(len(rows)), log.rows, 2)
            rounds = case.service.grid.rounds_by
            when = [f"first appears in round {rounds(rows[0]) + 1:,}"] * bool(is_late)
            when += [f"last appears in round {rounds(rows[-1] + 1):,}"] * bool(is_gone)
            if when:
                notes.append(
                    f"{log.groups[case.group]!r} {' and '.join(when)}. If it was not there for the "
                    "rest, --present active counts a group only from its first row to its last"
                )
        yield from notes[:_MOST_NAMED]
        if names := self.judgement.depends_on_presence:
            yield (
                f"{len(names):,} arms are unsettled, since their verdict depends on who was there: "
                f"{shown(names)}. If arms joined or left, --present active counts each from its "
                "first row to its last. If all were there throughout, use --present always"
            )
        elif self.accused.height and log.times is not None:
            yield "every arm is taken to be there throughout. For shifts, use --present daily"
