"""Figures of each stretch of time, for worlds in which a total hides what happened."""

from collections.abc import Iterator

from bfray.charts import style
from bfray.charts.frames import frame_of
from bfray.charts.quantities import Quantity
from bfray.charts.style import Figure
from bfray.common.text import printable
from bfray.sweep.report.curves import curve_row, curves, group_panels
from bfray.sweep.report.study import Study, spread
from bfray.sweep.results.entries import Entry
from bfray.sweep.results.labels import label
from bfray.sweep.results.reduction import hundredth_ends, is_shown_by_hundredths

_MOST_PANELS = 12
_PANEL_KEYS = ("half_life", "wait", "batch")  # the first that is swept gets the panels


def share_by_stretch(study: Study) -> Iterator[Figure]:
    chosen, remark = group_panels(study)
    chosen = [(entry, g, panel) for entry, g, panel in chosen if _changes(entry)]
    if not chosen:
        return
    rows = []
    for entry, g, panel in chosen:
        averages = study.averages(entry)
        t = hundredth_ends(entry.config.settings.horizon)
        shares = [end[:, g].clip(0, 1) for end in averages["stretch.share"].interval()]
        row = curve_row(study, entry, panel, t, shares)
        rows.append(row | {"floor": averages["stretch.floor"].mean[:, g]})
    frame = frame_of(rows)
    yield style.figure(
        "share_by_stretch",
        "Each group's share, stretch by stretch",
        "A group's share of the rounds in each hundredth of the run. The dashed line is its floor "
        "for those rounds, which is lower where the group was absent. Total floors let a group "
        "that led earlier fall below it, and steady floors do not." + remark,
        frame,
        curves(frame, study, Quantity(f"Share of the {study.unit}", is_share=True), shares_y=True),
        study.held([entry for entry, _, _ in chosen]),
    )


def distance_by_stretch(study: Study) -> Iterator[Figure]:
    """Draw a panel for each value of `half_life`, `wait` or `batch`, if one is swept."""
    key = next((k for k in _PANEL_KEYS if k in study.tuned and study.has_slice(k)), "")
    entries = [e for same in study.slices(key) for e in same if _changes(e)]
    having = [entry for entry in entries if key in entry.settings]
    first_values = {study.place(e): label(e.settings, [key]) for e in reversed(having)}
    panels: dict[str, list[Entry]] = {}
    for entry in sorted(entries, key=lambda entry: key not in entry.settings):
        value = label(entry.settings, [key]) or first_values.get(study.place(entry))
        place = study.place(entry) + (f": {printable(value)}" if value else "")
        panels.setdefault(place, []).append(entry)
    rows = []
    for panel in spread(list(panels), _MOST_PANELS):
        for entry in panels[panel]:
            t = hundredth_ends(entry.config.settings.horizon)
            ends = study.averages(entry)["stretch.misplaced"].interval()
            shares = [end[:, 0].clip(0, 1) for end in ends]
            rows.append(curve_row(study, entry, panel, t, shares))
    if rows:
        frame = frame_of(rows)
        yield style.figure(
            "distance_by_stretch",
            "Distance from fair, stretch by stretch",
            "The share of rounds in each hundredth of the run that went to the wrong arm, against "
            "the fair policy of the moment. It jumps when means change, and falls as fast as the "
            "policy learns the new ones. Click a policy to see it on its own scale.",
            frame,
            curves(frame, study, Quantity("Rounds to the wrong arm", is_share=True), shares_y=True),
            study.held(entries, key),
        )


def _changes(entry: Entry) -> bool:
    return is_shown_by_hundredths(entry.config.environment)
