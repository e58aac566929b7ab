"""The audit of a log: its two tables, and the verdict in words."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from bfray.auditing.arms import EXPLORING, FAIR, TOO_FEW, TOO_MANY, UNKNOWN, judge_arms
from bfray.auditing.floors import Finding, Service, largest_floors
from bfray.auditing.log import Log
from bfray.bandit.merits import Merit
from bfray.bandit.shares import Shares, share_text
from bfray.common.errors import Caution
from bfray.common.text import printable

_MOST_NAMED = 5
_FINDING = dict.fromkeys(Finding._fields, pl.Int64) | {"worst_shortfall": pl.Float64}


class Findings:
    """Without `beta`, the floors are the largest that the log kept."""

    def __init__(self, log: Log, beta: Shares | None, is_steady: bool, merit: Merit) -> None:
        self.log, self.is_steady, self.merit = log, is_steady, merit
        self.services = [
            Service(pulled, log.rounds, log.absences.get(g), log.earlier.get(g, (0, 0)))
            for g, pulled in enumerate(log.rounds_by_group())
        ]
        self.has_beta = beta is not None
        self.beta = beta or largest_floors(self.services, is_steady)
        self.assumed = judge_arms(log, merit)
        self.arms = self.assumed.drop("assumed_mean", "assumed_share")
        self.groups = self._groups()
        self.broken = self.groups.drop_nulls("first_break").sort(
            "min_floor_slack", "first_break", maintain_order=True
        )
        self.notes = [*log.notes, *self._doubts()]

    @cached_property
    def accused(self) -> pl.DataFrame:
        """The arms with too few or too many pulls, those that lost or gained the most first."""
        share, fair = pl.col("share"), pl.col("fair_share")
        rounds = (share - fair).abs() * pl.col("pulls").sum().over("group")
        ranked = self.arms.sort(rounds, descending=True, nulls_last=True, maintain_order=True)
        return ranked.filter(pl.col("verdict").is_in([TOO_FEW, TOO_MANY]))

    def extent(self) -> str:
        counts = {"round": self.log.rounds, "group": self.groups.height, "arm": self.arms.height}
        words = (f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
        return ", ".join(words) + "."

    def floors_verdict(self) -> list[str]:
        """A headline, and then its details."""
        kind, count = "steady floor" if self.is_steady else "floor", len(self.beta)
        if not self.has_beta:
            named = zip(self.log.groups, self.beta, strict=True)
            floors = [f"{name}: {share_text(beta)}" for name, beta in named]
            return [f"The largest {kind}s that this log kept:", *_some(floors, count, 20)]
        if not any(self.beta):
            return ["No group has a floor."]
        if self.broken.is_empty():
            return [f"Every {kind} held in every round."]
        lines = [self._breach(row) for row in self.broken.head(_MOST_NAMED).to_dicts()]
        headline = f"The {kind} broke for {self.broken.height:,} of {count:,} groups."
        return [headline, *_some(lines, self.broken.height)]

    def arms_verdict(self) -> list[str]:
        counts = dict(self.arms["verdict"].value_counts().iter_rows())
        words = {TOO_FEW: "with too few pulls", TOO_MANY: "with too many pulls"}
        words[EXPLORING] = "off by what exploring could explain"
        parts = [
            f"{counts[verdict]:,} {words.get(verdict, verdict)}"
            for verdict in (TOO_FEW, TOO_MANY, EXPLORING, FAIR, UNKNOWN)
            if verdict in counts
        ]
        lines = [
            f"{row['group']} / {row['arm']}: got {percent(row['share'])} of its group's pulls, "
            f"and its merit earns {percent(row['fair_share_low'])} to "
            f"{percent(row['fair_share_high'])}."
            for row in self.accused.head(_MOST_NAMED).to_dicts()
        ]
        headline = f"Arms, by the merit {self.merit.name}: {', '.join(parts)}."
        return [headline, *_some(lines, self.accused.height)]

    def _groups(self) -> pl.DataFrame:
        pairs = zip(self.services, self.beta, strict=True)
        found = [service.check(beta, self.is_steady) for service, beta in pairs]
        pulls = np.array([service.pulls for service in self.services])
        distance = (pl.col("share") - pl.col("assumed_share")).abs().sum()
        is_judged = pl.col("fair_share").is_not_null().any() & pl.col("share").is_not_null().any()
        is_judged &= ~pl.col("group").first().is_in([self.log.groups[g] for g in self.log.unjudged])
        distances = self.assumed.group_by("group").agg(
            policy_distance=pl.when(is_judged).then(distance)
        )
        frame = pl.DataFrame(found, _FINDING, orient="row").with_columns(
            group=pl.Series(self.log.groups),
            share=pulls / self.log.rounds,
            beta=np.array(self.beta, float),
            pulls=pulls,
            present=np.array([service.present for service in self.services]),
        )
        if self.log.times is not None:
            at_break = self.log.times.gather(frame["first_break"] - 1)
            frame = frame.with_columns(first_break_time=at_break)
        first = ["group", "share", "beta", *Finding._fields[:3], "policy_distance"]
        frame = frame.join(distances, "group", "left", maintain_order="left")
        return frame.select(*first, pl.exclude(first))

    def _breach(self, row: dict[str, Any]) -> str:
        time = f" ({row['first_break_time']})" if row.get("first_break_time") is not None else ""
        depth = (
            f"fell {-row['min_floor_slack']:,} behind"
            if row["min_floor_slack"] < 0
            else f"was {row['worst_shortfall']:,.1f} short in one stretch"
        )
        return (
            f"{row['group']}: got {percent(row['pulls'] / row['present'])} of the rounds"
            f"{' that it was present for' if row['present'] < self.log.rounds else ''}, with a "
            f"floor of {percent(row['beta'])}. It broke first in round {row['first_break']:,}"
            f"{time} and last in round {row['last_break']:,}, and at worst {depth}."
        )

    def _doubts(self) -> Iterator[str]:
        groups, rounds = self.groups, self.log.rounds
        if (unanswered := rounds - int(self.arms["rewards"].sum())) == rounds:
            yield "the log has no rewards, so merits are unknown and no remedy is priced"
        elif unanswered:
            yield f"rounds without a reward ({unanswered:,}) count as pulls, but not in any mean"
        sequence = self.log.arm_groups[self.log.arms]
        if (
            self.log.times is None
            and 1 < groups.height == np.count_nonzero(np.diff(sequence)) + 1 < rounds / 10
        ):
            yield Caution(
                "each group's rounds stand together. If the log was sorted by group, "
                "name its time column, since floors depend on the order"
            )


def percent(share: float | None) -> str:
    return "–" if share is None else f"{float(f'{100 * share:.3g}'):g}%"


def _some(lines: list[str], total: int, most: int = _MOST_NAMED) -> list[str]:
    rest = [f"... and {total - most:,} more"] if total > most else []
    return [*map(printable, lines[:most]), *rest]
