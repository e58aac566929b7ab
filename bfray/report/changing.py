"""Figures of each stretch of time, for worlds in which a total hides what happened."""

from collections.abc import Iterator

import numpy as np

from bfray.bandit.merits import Floats
from bfray.common.text import printable
from bfray.report import style
from bfray.report.over_time import curve_row, curves, group_panels
from bfray.report.study import Entry, Study, spread
from bfray.report.style import Figure
from bfray.results.labels import label
from bfray.results.statistics import Moments

_STRETCHES = 100  # a run is recorded at the end of each
_MOST_PANELS = 12
_REMEDIES = ("half_life", "wait", "batch")  # the first that is swept gets the panels


def share_by_stretch(study: Study) -> Iterator[Figure]:
    chosen, cut = group_panels(study)
    chosen = [(entry, g, panel) for entry, g, panel in chosen if _changes(entry)]
    if not chosen:
        return
    rates = {entry: _rates(study, entry) for entry in dict.fromkeys(e for e, _, _ in chosen)}
    rows = []
    for entry, g, panel in chosen:
        (t, ends), groups = rates[entry], len(entry.config.environment.sizes)
        row = curve_row(study, entry, panel, t, [end[1 + g].clip(0, 1) for end in ends])
        rows.append(row | {"floor": ends[0][1 + groups + g]})
    frame = style.frame_of(rows)
    yield style.figure(
        "share_by_stretch",
        "Each group's share, stretch by stretch",
        "A group's share of the rounds in each hundredth of the run. The dashed line is its floor "
        "for those rounds, which is lower where the group was absent. Total floors let a group "
        "that led earlier fall below it, and steady floors do not." + cut,
        frame,
        curves(frame, study, "Share of the rounds", is_share=True),
        study.held(list(rates)),
    )


def distance_by_stretch(study: Study) -> Iterator[Figure]:
    """With a panel for each value of a remedy, if one is swept."""
    key = next((k for k in _REMEDIES if k in study.tuned and study.has_slice(k)), "")
    entries = [e for same in study.slices(key) for e in same if _changes(e)]
    values = {e.scenario: label(e.settings, [key]) for e in reversed(entries) if key in e.settings}
    panels: dict[str, list[Entry]] = {}
    for entry in sorted(entries, key=lambda entry: key not in entry.settings):
        value = label(entry.settings, [key]) or values.get(entry.scenario)
        place = study.place(entry) + (f": {printable(value)}" if value else "")
        panels.setdefault(place, []).append(entry)
    rows = []
    for panel in spread(list(panels), _MOST_PANELS):
        for entry in panels[panel]:
            t, ends = _rates(study, entry)
            shares = [(end[0] / 2).clip(0, 1) for end in ends]
            rows.append(curve_row(study, entry, panel, t, shares))
    if rows:
        frame = style.frame_of(rows)
        yield style.figure(
            "distance_by_stretch",
            "Distance from fair, stretch by stretch",
            "The share of rounds in each hundredth of the run that went to the wrong arm, against "
            "the fair policy of the moment. It jumps when means change, and falls as fast as the "
            "policy learns the new ones. Click a policy to see it on its own scale.",
            frame,
            curves(frame, study, "Rounds to the wrong arm", is_share=True),
            study.held(entries, key),
        )


def _changes(entry: Entry) -> bool:
    return entry.config.environment.changes or entry.config.environment.delay is not None


def _rates(study: Study, entry: Entry) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
    """Each stretch's end, and per round in it: fairness regret, groups' pulls, groups' floors."""
    horizon, rates = entry.config.settings.horizon, Moments()
    t = np.unique([max(1, horizon * step // _STRETCHES) for step in range(1, _STRETCHES + 1)])
    for _, _, record in study.store.finished([entry.config]):
        totals = np.vstack([record.metric("fairness_regret"), *record.groups[:2].swapaxes(1, 2)])
        rates.add(np.diff(totals[:, record.t.searchsorted(t)], prepend=0) / np.diff(t, prepend=0))
    return t, rates.interval()
