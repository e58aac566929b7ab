"""Figures of what each swept setting does to the final metrics."""

import re
from collections.abc import Iterable, Iterator
from fractions import Fraction

import altair as alt
import polars as pl

from bfray.common.text import printable
from bfray.report import style
from bfray.report.over_time import on_negatives
from bfray.report.study import MOST_SCENARIOS, Entry, Study, spread
from bfray.report.style import Figure, Row
from bfray.results.labels import symbol

_MOST_VALUES = 40
_MOST_WRITTEN_COLUMNS = 6


def effects(study: Study) -> Iterator[Figure]:
    for key in _swept(study):
        entries = [entry for same in study.slices(key) if len(same) > 1 for entry in same]
        places = spread(list(dict.fromkeys(study.place(e, [key]) for e in entries)), MOST_SCENARIOS)
        values = _values(entries, key)
        entries = [
            e for e in entries if study.place(e, [key]) in places and e.settings[key] in values
        ]
        frame = style.frame_of(
            _row(study, entry, f"{place}: {title.lower()}", metric)
            | {"value": printable(entry.settings[key])}
            for place in places
            for metric, title in style.TITLES.items()
            for entry in entries
            if study.place(entry, [key]) == place
        )
        base = alt.Chart().encode(
            alt.X("value:O", title=symbol(key), sort=values, axis=_value_axis(values)),
            alt.Y("mean:Q", title=None, axis=style.axis()).scale(zero=False),
            style.colour(frame, style.palette(study.policies)),
        )
        layers = [
            base.mark_circle(size=50, opacity=1).encode(tooltip=style.tooltip(frame)),
            base.mark_line(strokeWidth=1.2),
            base.mark_rule(opacity=0.7).encode(alt.Y("low:Q", title=None), y2="high:Q"),
        ]
        caveat = (
            " It is part of the yardstick, so each regret is against its own optimum."
            if key in study.yardstick
            else ""
        )
        yield style.figure(
            f"effect_of_{key.replace('.', '_')}",
            f"The effect of {symbol(key)}",
            f"Final values as {symbol(key)} alone changes; a flat line means that it hardly "
            f"matters.{caveat}" + on_negatives(frame),
            frame,
            style.panels(frame, style.filtered(layers, "policy"), height=170, columns=3),
            study.held(entries, key),
        )


def heat_maps(study: Study) -> Iterator[Figure]:
    """For the two settings with the most values."""
    keys = sorted(_swept(study), key=lambda key: -len({e.settings.get(key) for e in study.entries}))
    for position, across in enumerate(keys):
        for down in keys[position + 1 :]:
            grids = [same for same in study.slices(across, down) if _is_grid(same, across, down)]
            if grids:
                for metric in style.TITLES:
                    yield _heat_map(study, grids[:MOST_SCENARIOS], across, down, metric)
                return


def _heat_map(
    study: Study, grids: list[list[Entry]], across: str, down: str, metric: str
) -> Figure:
    entries = [entry for grid in grids for entry in grid]
    columns, rows = _values(entries, across), _values(entries, down)
    frame = style.frame_of(
        _row(study, entry, f"{study.place(entry, [across, down])}: {entry.policy}", metric)
        | {"column": printable(entry.settings[across]), "row": printable(entry.settings[down])}
        for entry in entries
        if entry.settings[across] in columns and entry.settings[down] in rows
    )
    title = style.TITLES[metric]
    base = alt.Chart().encode(
        alt.X("column:O", title=symbol(across), sort=columns, axis=_value_axis(columns)),
        alt.Y("row:O", title=symbol(down), sort=rows, axis=alt.Axis(labelOverlap=True)),
    )
    legend = alt.Legend(
        title=title, labelExpr=style.TICKS, gradientLength=260, columns=alt.Undefined
    )
    shade = alt.Color("mean:Q", scale=alt.Scale(scheme="viridis"), legend=legend)
    layers = [base.mark_rect().encode(shade, tooltip=style.tooltip(frame))]
    if len(columns) <= _MOST_WRITTEN_COLUMNS and len(rows) <= 12:
        middle = frame.select((pl.col("mean").min() + pl.col("mean").max()) / 2).item()
        ink = (
            alt.when(alt.datum.mean > middle).then(alt.value("black")).otherwise(alt.value("white"))
        )
        number = ".3~s" if frame.select(pl.col("mean").abs().min()).item() >= 1 else ".3~r"
        layers.append(
            base.mark_text(fontSize=10).encode(alt.Text("mean:Q", format=number), color=ink)
        )
    return style.figure(
        f"heat_map_{metric}",
        f"{title}, by {symbol(across)} and {symbol(down)}",
        "Each cell is one configuration's mean over seeds, and lighter is higher. Bands of one "
        "colour mean that only one of the two settings matters." + on_negatives(frame),
        frame,
        style.panels(frame, layers, min(360, 40 + 24 * len(rows)), min(len(grids), 3), ""),
        study.held(entries, across, down),
    )


def _swept(study: Study) -> list[str]:
    return [k for k in study.keys if k not in ("environment", "policy") and study.has_slice(k)]


def _is_grid(entries: list[Entry], *keys: str) -> bool:
    counts = [len({entry.settings.get(key) for entry in entries}) for key in keys]
    return min(counts) > 1 and len(entries) > max(counts)


def _row(study: Study, entry: Entry, panel: str, metric: str) -> Row:
    return study.heading(entry, panel) | style.interval(entry.final(metric))


def _values(entries: Iterable[Entry], key: str) -> list[str]:
    """In numerical order if they are all numbers, and otherwise as the sweep lists them."""
    texts = list(dict.fromkeys(printable(entry.settings[key]) for entry in entries))
    if all(re.fullmatch(r"-?[\d,.]+(e-?\d+|/\d+)?", text) for text in texts):
        texts.sort(key=lambda text: Fraction(text.replace(",", "")))
    return spread(texts, _MOST_VALUES)


def _value_axis(values: list[str]) -> alt.Axis:
    is_crowded = len(values) * (max(map(len, values)) + 1) > 40
    return alt.Axis(
        labelAngle=-40 if is_crowded else 0, labelOverlap=True, **style.fitted(values, 110)
    )
