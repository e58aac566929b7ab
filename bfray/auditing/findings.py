"""The audit of a log: its tables, and what a reader should bear in mind."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from bfray.auditing.arms import ACCUSED, judge_arms
from bfray.auditing.groups import BEYOND_CHANCE, HELD, Case, group_table, judge_groups
from bfray.auditing.log import Log, Rules
from bfray.auditing.presence import is_long_gap
from bfray.bandit.merits import Merit
from bfray.common.arrays import Integers
from bfray.common.errors import Caution
from bfray.common.numbers import shown

if TYPE_CHECKING:
    from bfray.plugins.merit import UserMerit

_FIRST_COLUMNS = "group", "share", "beta", "min_floor_slack", "worst_shortfall", "longest_gap"
_MOST_NAMED = 3


class Findings:
    def __init__(
        self, log: Log, rules: Sequence[Rules], is_steady: bool, merit: "Merit | UserMerit"
    ) -> None:
        self.log, self.rules, self.is_steady, self.merit = log, rules, is_steady, merit
        self.has_beta = rules[-1].beta is not None
        self.cases = judge_groups(log, rules, is_steady)
        self.latest = self.cases[-len(log.groups) :]
        self.judgement = judge_arms(log, merit)
        self.arms = self.judgement.arms.drop("assumed_mean")
        first = [*_FIRST_COLUMNS, "policy_distance"]
        groups = group_table(log, self.cases).hstack(self.judgement.groups)
        self.groups = groups.select(*first, pl.exclude(first))
        self.floors_held = not any(case.floor.first_break for case in self.cases)
        self.ceilings_held = not any(case.first_over for case in self.cases)
        self.notes = [*log.notes, *self._doubts()]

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
        share, fair = pl.col("share"), pl.col("fair_share")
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

    @property
    def slots(self) -> pl.DataFrame | None:
        if not (pages := self.log.pages):
            return None
        count = len(pages.attention)
        low, high = np.full((2, count), np.nan) if pages.interval is None else pages.interval
        columns = {"slot": np.arange(1, count + 1), "attention": pages.attention}
        return pl.DataFrame(columns | {"low": low, "high": high}, nan_to_null=True)

    def _doubts(self) -> Iterator[str]:
        log, judgement = self.log, self.judgement
        if (unanswered := log.rounds - int(self.arms["rewards"].sum())) == log.rounds:
            yield "the log has no rewards, so merits are unknown. Name their column with --reward"
        elif unanswered:
            yield f"rounds without a reward ({unanswered:,}) count as pulls, but not in any mean"
        is_in_one_piece = (
            rows[-1] - rows[0] < len(rows) for rows in log.rows_by_group if len(rows)
        )
        if log.times is None and 1 < len(log.groups) < log.rows / 10 and all(is_in_one_piece):
            yield Caution(
                "each group's rounds stand together. If the log was sorted by group, "
                "name its time column with --time, since floors depend on the order"
            )
        if log.spells is None:
            yield from self._doubts_about_presence()
        if log.kinds is not None and not log.is_from_allocator:
            yield from islice(self._doubts_about_kinds(log.kinds), _MOST_NAMED)
        isolated = judgement.evidence.is_isolated
        if isolated is not None and isolated.any():
            names = shown([log.arm_names[arm] for arm in np.flatnonzero(isolated)[:12]])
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
        log, notes = self.log, []
        for case in self.worst_cases:
            rows = log.rows_by_group[case.group]
            if case.finding == HELD or not len(rows):
                continue
            gaps = np.array([rows[0], log.rows - 1 - rows[-1]])
            is_late, is_gone = is_long_gap(gaps, np.array(len(rows)), log.rows, 2)
            rounds = case.service.timeline.rounds_by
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
