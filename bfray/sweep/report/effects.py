"""Figures of what each swept setting or environment key does to the final metrics."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import altair as alt
import polars as pl

from bfray.charts import style
from bfray.charts.colours import GREY
from bfray.charts.frames import FrameRow, distinct, frame_of, rows_of
from bfray.charts.quantities import Quantity, as_title, tooltip
from bfray.charts.style import Figure
from bfray.common.text import cut, printable
from bfray.sweep.report.curves import policy_colour
from bfray.sweep.report.over_time import on_negatives
from bfray.sweep.report.study import CLAIM_RISK, MOST_SCENARIOS, Study, spread
from bfray.sweep.results.entries import Entry, differences, in_order, means
from bfray.sweep.results.labels import symbol

_MOST_VALUES = 40
_MOST_WRITTEN_COLUMNS = 6
_MOST_WRITTEN_ROWS = 12
_MOST_LABELS = 10  # on an axis, past which some are left out
_CHANGE = Quantity("Change")


class _Step(NamedTuple):
    """A configuration, and the one with a key's first value that it is compared with."""

    place: str
    entry: Entry
    start: Entry


def effects(study: Study) -> Iterator[Figure]:
    steps = {key: _steps(study, key) for key in _swept(study)}
    changes = sum(step.entry is not step.start for own in steps.values() for step in own)
    risk = CLAIM_RISK / max(changes * len(study.metrics), 1)
    for key, own in steps.items():
        yield _effect(study, key, own, risk)


def _steps(study: Study, key: str) -> list[_Step]:
    """Set each value that is shown against "none", or else against the first value."""
    families = [same for same in study.slices(key) if len(same) > 1]
    places = [study.place(same[0], [key]) for same in families]
    shown = spread(list(dict.fromkeys(places)), MOST_SCENARIOS)
    values = _values((entry for same in families for entry in same), key)
    steps = []
    for place, family in zip(places, families, strict=True):
        by_value = {printable(entry.settings[key]): entry for entry in family}
        entries = [by_value[value] for value in values if value in by_value]
        if place in shown and entries:
            steps += [_Step(place, entry, by_value.get("none", entries[0])) for entry in entries]
    return steps


def _effect(study: Study, key: str, steps: list[_Step], risk: float) -> Figure:
    entries = [step.entry for step in steps]
    pairs = [(step.entry, step.start) for step in steps]
    by_place: dict[str, list[FrameRow]] = {step.place: [] for step in steps}
    has_one_place = len(by_place) == 1
    for metric in study.metrics:
        title = study.quantity(metric).title
        title = title if metric in study.own_metrics else title.lower()
        values = rows_of(means(entries, metric))
        changes = rows_of(differences(pairs, metric), "change_", risk)
        for step, value, change in zip(steps, values, changes, strict=True):
            panel = f"{step.place}: {title}" if step.place or not has_one_place else title
            by_place[step.place].append(
                study.heading(step.entry, panel)
                | value
                | {"value": printable(step.entry.settings[key])}
                | {"compared_with": printable(step.start.settings[key])}
                | change
            )
    frame = frame_of(row for rows in by_place.values() for row in rows)
    name = as_title(symbol(key))
    order = _values(entries, key)
    base = alt.Chart().encode(
        alt.X("value:O", title=name, sort=order, axis=_value_axis(order)),
        alt.XOffset("policy:N", sort=study.policies).scale(paddingOuter=1),
        _CHANGE.y("change_mean"),
        policy_colour(study, frame),
    )
    tips = tooltip(
        configuration="Configuration",
        **_CHANGE.with_interval("change_"),
        mean=Quantity("The value itself"),
    )
    layers = [
        base.mark_circle(size=45, opacity=1).encode(tooltip=tips),
        style.tapered(base.mark_line(), frame, "policy", lambda at: 1.1 + 0.7 * at),
        base.mark_rule(opacity=0.7).encode(
            alt.Y("change_low:Q", title=_CHANGE.title), y2="change_high:Q"
        ),
    ]
    zero = alt.Chart().transform_aggregate(rows="count()").mark_rule(color=GREY, strokeWidth=0.7)
    layers = [*style.filtered(layers, "policy"), zero.encode(y=alt.datum(0))]
    starts = " or ".join(cut(start, 60) for start in distinct(frame, "compared_with")[:3])
    remark = ""
    if others := [as_title(symbol(other)) for other in study.in_step(key) if other != key]:
        remark += f" These change in step with it: {', '.join(others)}."
    if key in (*study.yardstick, *study.world_keys):
        remark += " It also changes the fair policy, so each regret is against its own optimum."
    return style.figure(
        f"effect_of_{key}",
        f"The effect of {name}",
        f"How the final values change from those at {name} = {starts}, with all else the same. The "
        "changes are paired by seed, and the whiskers are widened for their number in this report, "
        "so one that leaves out 0 is a real effect. Point at a dot for the value itself." + remark,
        frame,
        style.panels(frame, layers, height=170, columns=len(study.metrics)),
        study.held(entries, key),
    )


def heat_maps(study: Study) -> Iterator[Figure]:
    """Draw them for the two keys with the most values."""
    keys = sorted(_swept(study), key=lambda key: -len({e.settings.get(key) for e in study.entries}))
    for across, down in combinations(keys, 2):
        if grids := [same for same in study.slices(across, down) if _is_grid(same, across, down)]:
            for metric in study.metrics:
                yield from _heat_map(study, grids[:MOST_SCENARIOS], across, down, metric)
            return


def _heat_map(
    study: Study, grids: list[list[Entry]], across: str, down: str, metric: str
) -> Iterator[Figure]:
    entries = [entry for grid in grids for entry in grid]
    columns = _values(entries, across)
    rows = _values(entries, down)
    frame = frame_of(
        study.heading(entry, f"{study.place(entry, [across, down])}: {entry.policy}")
        | value
        | {"column": printable(entry.settings[across]), "row": printable(entry.settings[down])}
        for entry, value in zip(entries, rows_of(means(entries, metric)), strict=True)
    )
    frame = frame.filter(pl.col("column").is_in(columns), pl.col("row").is_in(rows))
    if not frame["mean"].count():
        return
    quantity = study.quantity(metric)
    names = [as_title(symbol(key)) for key in (across, down)]
    side = alt.Axis(labelOverlap=True, **style.fitted(rows, 110))
    base = alt.Chart().encode(
        alt.X("column:O", title=names[0], sort=columns, axis=_value_axis(columns)),
        alt.Y("row:O", title=names[1], sort=rows, axis=side),
    )
    legend = alt.Legend(title=quantity.title, gradientLength=260, **quantity.labels)
    shade = alt.Color("mean:Q", scale=alt.Scale(scheme="viridis"), legend=legend)
    tips = tooltip(configuration="Configuration", **quantity.with_interval())
    layers = [base.mark_rect().encode(shade, tooltip=tips)]
    if len(columns) <= _MOST_WRITTEN_COLUMNS and len(rows) <= _MOST_WRITTEN_ROWS:
        layers.append(style.cell_values(base, frame, quantity, font_size=10))
    yield style.figure(
        f"heat_map_{metric}",
        f"{quantity.title}, by {names[0]} and {names[1]}",
        "Each cell is one configuration's mean over seeds, and lighter is higher. Bands of one "
        "colour mean that only one of the two settings matters."
        + (on_negatives(frame, study) if metric == "regret" else ""),
        frame,
        style.panels(frame, layers, min(360, 40 + 24 * len(rows)), min(len(grids), 3), ""),
        study.held(entries, across, down),
    )


def _swept(study: Study) -> list[str]:
    """List the keys that vary by themselves. The first of several in step stands for them all."""
    keys = [key for key in study.keys if key not in ("environment", "policy")]
    return [key for key in keys if key == study.in_step(key)[0] and study.has_slice(key)]


def _is_grid(entries: list[Entry], *keys: str) -> bool:
    counts = [len({entry.settings.get(key) for entry in entries}) for key in keys]
    return min(counts) > 1 and len(entries) > max(counts)


def _values(entries: Iterable[Entry], key: str) -> list[str]:
    return spread(
        in_order((printable(entry.settings[key]) for entry in entries), key), _MOST_VALUES
    )


def _value_axis(values: list[str]) -> alt.Axis:
    is_crowded = len(values) * (max(map(len, values)) + 1) > 30
    return alt.Axis(
        labelAngle=-40 if is_crowded else 0,
        labelOverlap=len(values) > _MOST_LABELS,
        **style.fitted(values, 110),
    )
