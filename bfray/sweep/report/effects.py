"""Figures of what each swept setting does to the final metrics."""

import math
import re
from collections.abc import Iterable, Iterator
from fractions import Fraction

import altair as alt
import polars as pl

from bfray.charts import style
from bfray.charts.style import Figure, Row
from bfray.common.text import printable
from bfray.sweep.report.over_time import on_negatives
from bfray.sweep.report.study import MOST_SCENARIOS, Entry, Study, spread
from bfray.sweep.results.labels import symbol

_MOST_VALUES = 40
_MOST_WRITTEN_COLUMNS = 6
_SHARES = ("share_error", "unserved_share")


def effects(study: Study) -> Iterator[Figure]:
    for key in _swept(study):
        families = [same for same in study.slices(key) if len(same) > 1]
        places = spread(
            list(dict.fromkeys(study.place(f[0], [key]) for f in families)), MOST_SCENARIOS
        )
        families = [same for same in families if study.place(same[0], [key]) in places]
        entries = [entry for same in families for entry in same]
        values = _values(entries, key)
        frame = style.frame_of(
            row
            for place in places
            for metric in study.metrics
            for same in families
            if study.place(same[0], [key]) == place
            for row in _changes(study, same, key, values, metric)
        )
        base = alt.Chart().encode(
            alt.X("value:O", title=symbol(key), sort=values, axis=_value_axis(values)),
            alt.XOffset("policy:N", sort=study.policies).scale(paddingOuter=1),
            alt.Y("change_mean:Q", title="Change", axis=style.axis()),
            style.colour(frame, style.palette(study.policies)),
        )
        layers = [
            base.mark_circle(size=45, opacity=1).encode(tooltip=style.tooltip(frame)),
            style.tapered(base.mark_line(), frame, lambda at: 1.1 + 0.7 * at),
            base.mark_rule(opacity=0.7).encode(
                alt.Y("change_low:Q", title="Change"), y2="change_high:Q"
            ),
        ]
        starts = " or ".join(style.distinct(frame, "compared_with")[:3])
        caveat = (
            " This setting also changes the fair policy, so each regret is against its own optimum."
            if key in study.yardstick
            else ""
        )
        yield style.figure(
            f"effect_of_{key.replace('.', '_')}",
            f"The effect of {symbol(key)}",
            f"How the final values change from those at {symbol(key)} = {starts}, with all else "
            "the same. The changes are paired by seed, so a whisker that leaves out 0 is a real "
            f"effect. Point at a dot for the value itself.{caveat}",
            frame,
            style.panels(
                frame, style.filtered(layers, "policy"), height=170, columns=len(study.metrics)
            ),
            study.held(entries, key),
        )


def _changes(
    study: Study, family: list[Entry], key: str, values: list[str], metric: str
) -> Iterator[Row]:
    """Each shown value's figures, and their change from "none" or else from the first value."""
    shown = {printable(entry.settings[key]): entry for entry in family}
    shown = {value: shown[value] for value in values if value in shown}
    start = "none" if "none" in shown else next(iter(shown), "")
    for value, entry in shown.items():
        panel = f"{study.place(entry, [key])}: {style.TITLES[metric].lower()}"
        yield (
            _row(study, entry, panel, metric)
            | {"value": value, "compared_with": start}
            | style.interval(entry.minus(shown[start], metric), "change_")
        )


def heat_maps(study: Study) -> Iterator[Figure]:
    """For the two settings with the most values."""
    keys = sorted(_swept(study), key=lambda key: -len({e.settings.get(key) for e in study.entries}))
    for position, across in enumerate(keys):
        for down in keys[position + 1 :]:
            grids = [same for same in study.slices(across, down) if _is_grid(same, across, down)]
            if grids:
                for metric in study.metrics:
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
        number = ".1%" if metric in _SHARES else number
        layers.append(
            base.mark_text(fontSize=10).encode(alt.Text("mean:Q", format=number), color=ink)
        )
    return style.figure(
        f"heat_map_{metric}",
        f"{title}, by {symbol(across)} and {symbol(down)}",
        "Each cell is one configuration's mean over seeds, and lighter is higher. Bands of one "
        "colour mean that only one of the two settings matters." + on_negatives(frame, study),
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
    if all(re.fullmatch(r"none|-?[\d,.]+(e-?\d+|/\d+)?", text) for text in texts):
        none = -math.inf if key in ("batch", "wait") else math.inf  # Otherwise it means no limit.
        texts.sort(key=lambda text: none if text == "none" else Fraction(text.replace(",", "")))
    return spread(texts, _MOST_VALUES)


def _value_axis(values: list[str]) -> alt.Axis:
    is_crowded = len(values) * (max(map(len, values)) + 1) > 40
    return alt.Axis(
        labelAngle=-40 if is_crowded else 0, labelOverlap=True, **style.fitted(values, 110)
    )
