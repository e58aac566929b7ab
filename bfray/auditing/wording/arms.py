"""Whether the arms got what their merit earns, in words."""

from typing import Any

import polars as pl

from bfray.auditing.arms import ACCUSED, MeritVerdict, Verdict
from bfray.auditing.wording.phrases import (
    MOST_NAMED,
    Paragraph,
    Phrases,
    bracketed,
    first_lines,
    percent,
    titled,
)
from bfray.common.numbers import listed
from bfray.common.text import counted

_VERDICT_WORDS = {
    Verdict.TOO_FEW: "with too few pulls",
    Verdict.TOO_MANY: "with too many pulls",
    Verdict.EXPLORING: "off by what exploring could explain",
    Verdict.UNSETTLED: "unsettled",
}


class ArmWording(Phrases):
    def reasons(self, row: dict[str, Any]) -> str:
        """Say what, besides its mean, makes an arm's fair share differ from its rivals'."""
        reasons = []
        if missed := self.found.kinds_not_offered.get((row["group"], row["arm"])):
            kinds = ", ".join(map(repr, [*missed][:MOST_NAMED]))
            kinds += " and more" * (len(missed) > MOST_NAMED)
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
        return ", ".join(first_lines(parts, len(parts)))

    def rare_arms(self) -> Paragraph | None:
        if not (rare := self.found.rare):
            return None
        count = len(rare.names)
        total = len(self.log.arm_names)
        headline = (
            f"{count:,} of {total:,} arms are rare, with fewer than {rare.fewer_than} "
            f"{self.round}s each and {rare.rounds:,} in all. Each would claim a full share, so the "
            "other arms are judged among themselves."
        )
        names = f"The rare ones are {listed(rare.names, MOST_NAMED)}."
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

    def verdicts(self) -> Paragraph:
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
        details = [self._arm(row) for row in found.accused.head(MOST_NAMED).to_dicts()]
        details = first_lines(details, found.accused.height)
        named = found.arms.filter(pl.col("verdict").is_in([*ACCUSED, Verdict.EXPLORING]))
        far = found.groups.filter(merit_verdict=MeritVerdict.FAR).join(
            named, "group", "anti", maintain_order="left"
        )
        pooled = [
            f"{titled(self.log.titles.group, 'group', name)}: no single arm can be named, but as "
            "a whole its shares are further from merit than chance allows."
            for name in far["group"].head(MOST_NAMED)
        ]
        details += first_lines(pooled, far.height)
        is_thin = counts[Verdict.UNKNOWN] > found.arms.height / 2
        if is_thin and (near := (found.groups["merit_verdict"] == MeritVerdict.NEAR).sum()):
            details.append(
                f"Taken as a whole, {near:,} of {counted(len(self.log.groups), 'group')} "
                "showed no gap from merit that chance does not explain."
            )
        title = bracketed(self.log.titles.arm, "arm")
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
