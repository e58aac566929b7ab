"""Figures of each stretch of time, for worlds in which a total hides what happened."""

from collections.abc import Iterator

from bfray.charts import style
from bfray.charts.style import Figure
from bfray.common.text import printable
from bfray.sweep.report.over_time import curve_row, curves, group_panels
from bfray.sweep.report.study import Entry, Study, spread
from bfray.sweep.results.labels import label
from bfray.sweep.results.reduction import has_stretches, stretch_ends

_MOST_PANELS = 12
_PANEL_KEYS = ("half_life", "wait", "batch")  # the first that is swept gets the panels


def share_by_stretch(study: Study) -> Iterator[Figure]:
    chosen, cut = group_panels(study)
    chosen = [(entry, g, panel) for entry, g, panel in chosen if _changes(entry)]
    if not chosen:
        return
    rows = []
    for entry, g, panel in chosen:
        averages, t = study.averages(entry), stretch_ends(entry.config.settings.horizon)
        shares = [end[:, g].clip(0, 1) for end in averages["stretch.share"].interval()]
        row = curve_row(study, entry, panel, t, shares)
        rows.append(row | {"floor": averages["stretch.floor"].mean[:, g]})
    frame = style.frame_of(rows)
    yield style.figure(
        "share_by_stretch",
        "Each group's share, stretch by stretch",
        "A group's share of the rounds in each hundredth of the run. The dashed line is its floor "
        "for those rounds, which is lower where the group was absent. Total floors let a group "
        "that led earlier fall below it, and steady floors do not." + cut,
        frame,
        curves(frame, study, f"Share of the {study.unit}", is_share=True),
        study.held([entry for entry, _, _ in chosen]),
    )


def distance_by_stretch(study: Study) -> Iterator[Figure]:
    """With a panel for each value of `half_life`, `wait` or `batch`, if one is swept."""
    key = next((k for k in _PANEL_KEYS if k in study.tuned and study.has_slice(k)), "")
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
            t = stretch_ends(entry.config.settings.horizon)
            ends = study.averages(entry)["stretch.misplaced"].interval()
            shares = [end[:, 0].clip(0, 1) for end in ends]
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
    return has_stretches(entry.config.environment)
