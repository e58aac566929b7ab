"""The whole verdict, with what matters most first."""

from bfray.auditing.findings import Findings
from bfray.auditing.wording.arms import ArmWording
from bfray.auditing.wording.groups import GroupWording
from bfray.auditing.wording.phrases import (
    Paragraph,
    Phrases,
    bracketed,
)
from bfray.common.text import counted, printable


class Wording(Phrases):
    def __init__(self, found: Findings) -> None:
        super().__init__(found)
        self.groups = GroupWording(found)
        self.arms = ArmWording(found)

    def __str__(self) -> str:
        paragraphs = ("\n  ".join([p.headline, *p.details]) for p in self.paragraphs())
        return "\n".join([*self.extent(), *paragraphs])

    def extent(self) -> list[str]:
        """Say what was read, and what was not."""
        log = self.log
        span = f" from {self.time(1)} to {self.time(log.rounds)}" if log.times is not None else ""
        parts = [
            counted(log.rounds, self.round) + span,
            counted(len(log.groups), "group") + bracketed(log.titles.group, "group"),
            counted(len(log.arm_names), "arm") + bracketed(log.titles.arm, "arm"),
        ]
        lines = [", ".join(parts) + "."]
        if lost := sum(log.incomplete.values()):
            causes = ", ".join(f"{rows:,} with no {t!r}" for t, rows in log.incomplete.items())
            lines.append(f"{lost:,} of {lost + log.rows:,} rows are left out: {causes}.")
        return [*map(printable, lines)]

    def paragraphs(self) -> list[Paragraph]:
        every = [self.arms.rare_arms(), *self.groups.paragraphs(), self.arms.verdicts()]
        return [
            Paragraph(printable(each.headline), [*map(printable, each.details)], each.is_bad)
            for each in every
            if each
        ]
