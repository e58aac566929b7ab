"""The table of who kept the floors, and why a group may rightly get less than its β."""

import math

import numpy as np

from bfray.charts.frames import FrameRow
from bfray.common.notation import rounded
from bfray.common.text import cut, printable
from bfray.sweep.report.study import Study
from bfray.sweep.results.entries import Entry

_ROUNDING = 3  # A kept floor may be this many rounds short of β at the end.


def floors(study: Study) -> list[FrameRow]:
    """Give a row for each configuration, with the worst breaches first."""
    rows = [_row(study, entry) for entry in study.entries]
    return sorted(rows, key=lambda row: -(row["worst_breach"] or 0))


def _row(study: Study, entry: Entry) -> FrameRow:
    slack = entry.final("min_floor_slack")
    least = slack.min()
    return {
        "configuration": study.name(entry),
        "runs": len(slack),
        "runs_with_a_breach": int((slack < 0).sum()),
        "worst_breach": None if math.isnan(least) else int(max(0, -least)),
        "worst_seed": int(entry.seeds[slack.argmin()]) if least < 0 else None,
        "why_kept": why_kept(study, entry) if least >= 0 else "",
    }


def why_kept(study: Study, entry: Entry) -> str:
    """Explain a floor that was kept although its group got less than β. Otherwise say nothing."""
    settings = entry.config.settings
    if not any(settings.beta) or not (excuses := _excuses(entry)):
        return ""
    shares = study.store.finished.averages(entry.config, ["groups.share"])["groups.share"].mean[-1]
    gaps = np.array(settings.beta, float) - shares
    if gaps.max() * settings.horizon <= _ROUNDING:
        return ""
    g = int(gaps.argmax())
    name = cut(printable(entry.config.environment.groups[g]), 40)
    share = rounded(shares[g], is_share=True).mean
    return f"{name} got {share}, since a group is owed nothing while {' or '.join(excuses)}."


def _excuses(entry: Entry) -> list[str]:
    """List the ways in which one of its groups can be unable to take a round."""
    settings = entry.config.settings
    environment = entry.config.environment
    excuses = []
    if settings.capacity or settings.quota:
        excuses.append("all its arms are full")
    if environment.absence or (environment.changes and not environment.drift):
        excuses.append("all its arms are absent")
    if environment.kinds and not environment.may_do.all():
        excuses.append("none of its arms may do the work")
    return excuses
