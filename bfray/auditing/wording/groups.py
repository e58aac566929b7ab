"""Whether the groups got their floors, in words."""

from bfray.auditing.groups import Case, Episode, Finding
from bfray.auditing.wording.phrases import (
    MOST_NAMED,
    Paragraph,
    Phrases,
    first_lines,
    percent,
    titled,
)
from bfray.bandit.shares import share_text
from bfray.common.text import counted

_MOST_IN_A_HEADLINE = 2


class GroupWording(Phrases):
    def paragraphs(self) -> list[Paragraph]:
        if len(self.log.groups) == 1 and not self.found.has_beta:
            return []
        return [
            self._if_in_order(each) for each in (self._groups(), self._largest_floors()) if each
        ]

    def shortfall(self, min_floor_slack: int, worst_shortfall: float) -> str:
        """Say how far a group fell behind, by the measure that its kind of floor goes by."""
        if self.found.is_steady:
            return f"{worst_shortfall:,.1f}"
        return f"{max(0, -min_floor_slack):,}"

    def _name(self, case: Case) -> str:
        return titled(self.log.titles.group, "group", self.log.groups[case.group])

    def _if_in_order(self, paragraph: Paragraph) -> Paragraph:
        """Say so if a verdict on stretches of rounds rests on a doubtful order of the rows."""
        cases = self.found.beyond_chance
        is_of_the_whole = bool(cases) and all(case.finding == Finding.SHORT for case in cases)
        if not self.log.disorder or is_of_the_whole:
            return paragraph
        doubt = f"In the file's order, which may not be that of time, since {self.log.disorder}"
        return paragraph._replace(headline=f"{doubt}: {paragraph.headline}")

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
            details = first_lines(
                [self._account(case) for case in serious[:MOST_NAMED]], len(serious)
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
                headline, [summary, *first_lines(details, len(lucky), _MOST_IN_A_HEADLINE)]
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
        return Paragraph(headline, first_lines(floors, len(cases), 20))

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
