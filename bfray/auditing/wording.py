"""The verdict in words, most important first, and in the log's own names and dates."""

import re
from typing import Any, NamedTuple

import polars as pl

from bfray.auditing.arms import ACCUSED, MeritVerdict, Verdict
from bfray.auditing.findings import Findings
from bfray.auditing.groups import Case, Episode, Finding
from bfray.bandit.shares import share_text
from bfray.common.numbers import listed
from bfray.common.text import counted, printable

_MOST_NAMED = 5
_MOST_IN_A_HEADLINE = 2
_VERDICT_WORDS = {
    Verdict.TOO_FEW: "with too few pulls",
    Verdict.TOO_MANY: "with too many pulls",
    Verdict.EXPLORING: "off by what exploring could explain",
    Verdict.UNSETTLED: "unsettled",
}


class Paragraph(NamedTuple):
    headline: str
    details: list[str]
    is_bad: bool = False


class Wording:
    def __init__(self, found: Findings) -> None:
        self.found = found
        self.log = found.log
        self.round = "decision" if found.log.pages else "round"
        self.shared = "attention" if found.log.pages else "rounds"
        self.floor = "steady floor" if found.is_steady else "floor"

    def __str__(self) -> str:
        paragraphs = ("\n  ".join([p.headline, *p.details]) for p in self.paragraphs())
        return "\n".join([*self.extent(), *paragraphs])

    def extent(self) -> list[str]:
        """What was read, and what was not."""
        log = self.log
        span = f" from {self.time(1)} to {self.time(log.rounds)}" if log.times is not None else ""
        parts = [
            counted(log.rounds, self.round) + span,
            counted(len(log.groups), "group") + _bracketed(log.titles.group, "group"),
            counted(len(log.arm_names), "arm") + _bracketed(log.titles.arm, "arm"),
        ]
        lines = [", ".join(parts) + "."]
        if lost := sum(log.incomplete.values()):
            causes = ", ".join(f"{rows:,} with no {t!r}" for t, rows in log.incomplete.items())
            lines.append(f"{lost:,} of {lost + log.rows:,} rows are left out: {causes}.")
        return [*map(printable, lines)]

    def paragraphs(self) -> list[Paragraph]:
        found = self.found
        groups = [self._if_in_order(self._groups()), self._if_in_order(self._largest_floors())]
        if len(self.log.groups) == 1 and not found.has_beta:
            groups = []
        every = [self._rare_arms(), *groups, self._arms()]
        return [
            Paragraph(printable(p.headline), [*map(printable, p.details)], p.is_bad)
            for p in every
            if p
        ]

    def time(self, round_number: int) -> str:
        """In the log's own words, and with its column's name if it is a bare number."""
        time = self.log.time_of(round_number)
        moments = self.log.moments
        if not isinstance(time, str):
            return f"{time:%Y-%m-%d %H:%M:%S} UTC"
        if moments is not None and moments.dtype.is_temporal():
            return re.sub(r"(?<=:\d\d)\.\d+", "", time)  # Parts of a second are only noise here.
        return f"{self.log.titles.time} {time}" if time[:1].isdigit() else time

    def span(self, episode: Episode) -> str:
        if self.log.times is None:
            return f"from {self.round} {episode.first:,} to {episode.last:,}"
        first = self.time(episode.first)
        last = self.time(episode.last)
        return f"on {first}" if first == last else f"from {first} to {last}"

    def _name(self, case: Case) -> str:
        return _titled(self.log.titles.group, "group", self.log.groups[case.group])

    def _if_in_order(self, paragraph: Paragraph | None) -> Paragraph | None:
        """Say so if a verdict on stretches of rounds rests on a doubtful order of the rows."""
        cases = self.found.beyond_chance
        is_of_the_whole = bool(cases) and all(case.finding == Finding.SHORT for case in cases)
        if not paragraph or not self.log.disorder or is_of_the_whole:
            return paragraph
        doubt = f"In the file's order, which may not be that of time, since {self.log.disorder}"
        return paragraph._replace(headline=f"{doubt}: {paragraph.headline}")

    def _rare_arms(self) -> Paragraph | None:
        if not (rare := self.found.rare):
            return None
        count = len(rare.names)
        total = len(self.log.arm_names)
        headline = (
            f"{count:,} of {total:,} arms are rare, with fewer than {rare.fewer_than} "
            f"{self.round}s each and {rare.rounds:,} in all. Each would claim a full share, so the "
            "other arms are judged among themselves."
        )
        names = f"The rare ones are {listed(rare.names, _MOST_NAMED)}."
        if rare.shared:
            names += f" Of these, {rare.shared:,} seem to name several arms in one cell."
        way_on = (
            f"Set min_rows = {rare.fewer_than} to leave them out. If they are real arms that could "
            "have been chosen, set min_rows = 1"
        )
        if rare.accused_with_them:
            way_on += (
                f", which finds {counted(rare.accused_with_them, 'arm')} far from a fair share"
            )
        return Paragraph(headline, [names, f"{way_on}."])

    def _groups(self) -> Paragraph | None:
        found = self.found
        count = len(self.log.groups)
        serious = found.beyond_chance
        lucky = [case for case in found.worst_cases if case.finding == Finding.CHANCE]
        has_ceilings = any(case.ceiling < 1 for case in found.cases)
        rule = f"{self.floor} or ceiling" if has_ceilings else self.floor
        if serious:
            clauses = [self._clause(case) for case in serious[:_MOST_IN_A_HEADLINE]]
            if more := len(serious) - len(clauses):
                clauses.append(f"{counted(more, 'more group')} fared worse than chance explains")
            details = _first_lines(
                [self._account(case) for case in serious[:_MOST_NAMED]], len(serious)
            )
            if lucky:
                details.append(
                    f"The strict {rule} also broke for {counted(len(lucky), 'other group')}, "
                    "by no more than chance explains."
                )
            return Paragraph("; ".join(clauses) + ".", details, True)
        if lucky:
            # A group that ended under its floor is named, though chance may be the cause.
            lucky.sort(key=lambda case: case.beta <= case.share)
            headline = f"No group missed its {rule} by more than chance."
            if (first := lucky[0]).share < first.beta:
                headline = (
                    f"{self._name(first)} is under its floor, with {percent(first.share)} against "
                    f"{percent(first.beta)}, but this log cannot rule out chance."
                )
            summary = (
                f"A system that draws at random misses a strict {rule} now and then. "
                f"Here that happened to {len(lucky):,} of {counted(count, 'group')}."
            )
            if first.share >= first.beta:
                summary += " Over the whole log, each got at least its floor."
            details = [self._account(case) for case in lucky[:_MOST_IN_A_HEADLINE]]
            return Paragraph(
                headline, [summary, *_first_lines(details, len(lucky), _MOST_IN_A_HEADLINE)]
            )
        if not (found.has_beta and any(case.beta for case in found.cases)):
            if has_ceilings:
                return Paragraph(f"Every ceiling held in every {self.round}.", [])
            return Paragraph("No group has a floor.", []) if found.has_beta else None
        both = " and every ceiling" * has_ceilings
        when = "at every check" if self.log.counts is not None else "in every round"
        when = "after every page" if self.log.pages else when
        return Paragraph(f"Every {self.floor}{both} held {when}.", [])

    def _largest_floors(self) -> Paragraph | None:
        if self.found.has_beta:
            return None
        cases = self.found.latest
        floors = [f"{self.log.groups[c.group]}: {share_text(c.beta)}" for c in cases[:20]]
        steadily = " in every stretch" * self.found.is_steady
        headline = f"No beta was given. The largest that this log would have kept{steadily}:"
        return Paragraph(headline, _first_lines(floors, len(cases), 20))

    def _clause(self, case: Case) -> str:
        name = self._name(case)
        if case.finding == Finding.OVER and case.excess:
            if case.excess.share == case.share:
                shares = f"{percent(case.share)} against {percent(case.ceiling)}"
                return f"{name} is over its ceiling, with {shares}"
            return f"{name} went over its ceiling {self.span(case.excess)}"
        if case.finding == Finding.DROUGHT and case.drought:
            return f"{name} had a drought {self.span(case.drought)}"
        return (
            f"{name} is short of its floor, with {percent(case.share)} against {percent(case.beta)}"
        )

    def _dip(self, case: Case, dip: Episode) -> str:
        """Where no floor was given, a drought is set against what the group usually gets."""
        usual = percent(dip.share_elsewhere)
        other = f"{usual} in the rest" if dip.is_most_of_the_log else f"its usual share of {usual}"
        return (
            f"{self._name(case)}: in {self.round}s {dip.first:,} to {dip.last:,} it got "
            f"{percent(dip.share)} of the {self.shared}, against {other}. "
            "Chance does not explain that."
        )

    def _account(self, case: Case) -> str:
        if case.drought and not (self.found.has_beta or case.excess):
            return self._dip(case, case.drought)
        floor = case.floor
        rules = ""
        if len(self.found.rules) > 1:
            rules = f" under the rules of {self.round}s {case.rows[0] + 1:,} to {case.rows[1]:,}"
        was_away = case.group in self.log.absences and len(self.log.absences[case.group])
        limit = (
            f"ceiling of {percent(case.ceiling)}"
            if case.excess or (case.first_over and not floor.first_break)
            else f"floor of {percent(case.beta)}"
        )
        text = (
            f"{self._name(case)}: got {percent(case.share)} of the {self.shared}"
            f"{' that it was present for' if was_away else ''}{rules}, with a {limit}."
        )
        if (episode := case.excess or case.drought) and case.finding != Finding.SHORT:
            if episode.share != case.share:
                rounds = f"{self.round}s {episode.first:,} to {episode.last:,}"
                text += (
                    f" In {rounds} it got {percent(episode.share)}, which chance does not explain."
                )
            if case.excess and case.first_over:
                return f"{text} The ceiling broke first in {self.round_and_time(case.first_over)}."
            hidden = " Its earlier surplus hid that, which steady floors would not allow."
            return text + hidden * (not floor.first_break)
        if not floor.first_break:
            return f"{text} It broke first in {self.round_and_time(case.first_over or 1)}."
        unit = " top slots" if self.log.pages else ""
        amount = self.shortfall(floor.min_floor_slack, floor.worst_shortfall) + unit
        is_steady = self.found.is_steady
        depth = f"was {amount} short in one stretch" if is_steady else f"fell {amount} behind"
        return (
            f"{text} It broke first in {self.round_and_time(floor.first_break)} and last in "
            f"{self.round} {floor.last_break:,}, and at worst {depth}."
        )

    def shortfall(self, min_floor_slack: int, worst_shortfall: float) -> str:
        """Say how far a group fell behind, by the measure that its kind of floor goes by."""
        if self.found.is_steady:
            return f"{worst_shortfall:,.1f}"
        return f"{max(0, -min_floor_slack):,}"

    def round_and_time(self, number: int) -> str:
        time = "" if self.log.times is None else f" ({self.time(number)})"
        return f"{self.round} {number:,}{time}"

    def _arms(self) -> Paragraph:
        found = self.found
        alone = self.found.judgement.alone
        if alone == found.arms.height:
            return Paragraph("No arm is judged, since each is alone in its group.", [])
        if not found.arms["rewards"].sum() and (found.arms["verdict"] == Verdict.UNKNOWN).all():
            return Paragraph("No arm is judged, since the log has no rewards.", [])
        counts = dict(found.arms["verdict"].value_counts().iter_rows())
        counts[Verdict.UNKNOWN] = counts.get(Verdict.UNKNOWN, 0) - alone
        parts = [f"{n:,} {_VERDICT_WORDS.get(v, v)}" for v in Verdict if (n := counts.get(v))]
        parts += [f"{alone:,} alone in a group and not judged"] * bool(alone)
        details = [self._arm(row) for row in found.accused.head(_MOST_NAMED).to_dicts()]
        details = _first_lines(details, found.accused.height)
        named = found.arms.filter(pl.col("verdict").is_in([*ACCUSED, Verdict.EXPLORING]))
        far = found.groups.filter(merit_verdict=MeritVerdict.FAR).join(
            named, "group", "anti", maintain_order="left"
        )
        pooled = [
            f"{_titled(self.log.titles.group, 'group', name)}: no single arm can be named, but as "
            "a whole its shares are further from merit than chance allows."
            for name in far["group"].head(_MOST_NAMED)
        ]
        details += _first_lines(pooled, far.height)
        is_thin = counts[Verdict.UNKNOWN] > found.arms.height / 2
        if is_thin and (near := (found.groups["merit_verdict"] == MeritVerdict.NEAR).sum()):
            details.append(
                f"Taken as a whole, {near:,} of {counted(len(self.log.groups), 'group')} "
                "showed no gap from merit that chance does not explain."
            )
        title = _bracketed(self.log.titles.arm, "arm")
        headline = f"Arms{title}, with merit = {found.merit.name}: {', '.join(parts)}."
        return Paragraph(headline, details, bool(found.accused.height or far.height))

    def _arm(self, row: dict[str, Any]) -> str:
        group = f"{row['group']} / " * (len(self.log.groups) > 1)
        shared = "attention" if self.log.pages else "pulls"
        reasons = self.reasons(row)
        return (
            f"{group}{row['arm']}: got {percent(row['share'])} of its group's {shared}, and its "
            f"merit earns {percent(row['fair_share'])} ({percent(row['fair_share_low'])} to "
            f"{percent(row['fair_share_high'])}).{' ' * bool(reasons)}{reasons}"
        )

    def reasons(self, row: dict[str, Any]) -> str:
        """Say what, besides its mean, makes an arm's fair share differ from its rivals'."""
        reasons = []
        if missed := self.found.kinds_not_offered.get((row["group"], row["arm"])):
            kinds = ", ".join(map(repr, [*missed][:_MOST_NAMED]))
            kinds += " and more" * (len(missed) > _MOST_NAMED)
            reasons.append(
                f"It got no work of the {'kinds' if len(missed) > 1 else 'kind'} {kinds}, so it is "
                f"owed none of that {percent(sum(missed.values()))} of its group's work."
            )
        if row.get("weight", 1) != 1:
            reasons.append(f"Its weight is {row['weight']:g}.")
        return " ".join(reasons)

    def work_done(self, row: dict[str, Any]) -> str:
        """List the kinds of work that an arm got, the commonest first."""
        rounds = self.found.rounds_by_kind[row["group"], row["arm"]]
        kinds = [kind for kind in (-rounds).argsort(kind="stable") if rounds[kind]]
        parts = [f"{self.log.kind_names[k]} {rounds[k] / rounds.sum():.0%}" for k in kinds]
        return ", ".join(_first_lines(parts, len(parts)))


def percent(share: Any) -> str:
    return "–" if share is None else f"{round(float(f'{100 * float(share):.3g}'), 4):g}%"


def _titled(title: str, usual: str, name: str) -> str:
    return name if title.lower() == usual else f"{title} {name}"


def _bracketed(title: str, usual: str) -> str:
    return "" if title.lower() == usual else f" ({title})"


def _first_lines(lines: list[str], total: int, most: int = _MOST_NAMED) -> list[str]:
    return [*lines[:most], *([f"... and {total - most:,} more"] if total > most else [])]
