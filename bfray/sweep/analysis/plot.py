"""One metric as lines with intervals, as a heat map, or as curves over the rounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from bfray.bandit.metrics import Metric
from bfray.charts import colours, paper, style
from bfray.charts.frames import FrameRow, distinct, frame_of, rows_of
from bfray.charts.paper import Sheet
from bfray.charts.quantities import Quantity, as_title, tooltip
from bfray.charts.style import Figure
from bfray.common.errors import InputError, located
from bfray.common.folder import Location
from bfray.common.statistics import ENDS
from bfray.sweep.analysis.points import PlottedPoint, as_text, choose_points, title_of
from bfray.sweep.analysis.selection import (
    Where,
    finished_entries,
    metric_named,
    selected,
    target_of,
)
from bfray.sweep.results.entries import Entry, in_order, means
from bfray.sweep.results.store import Store
from bfray.sweep.spec.matching import column_named

_TIME = "t"
_MARKERS_ON_A_CURVE = 5
_LOG_RATIO = 30  # An axis whose values span this ratio, in growing steps, is logarithmic.
_MOST_TICKS = 8
_CELL = (26, 10)  # the least width and height that can hold a number


@dataclass(frozen=True)
class Request:
    """What a user asked to have drawn. `Results.plot` explains each field."""

    metric: str
    x: str
    y: str | None = None
    color: str | None = None
    where: Where | None = None
    width: str | float = paper.COLUMN


def plot(store: Store, request: Request, out: Location | None = None) -> Any:
    """Give the Altair chart, and write it to `out` if that is given."""
    target = None if out is None else target_of(store, out, paper.SUFFIXES)
    with located("width"):
        sheet = Sheet.of(request.width)
    figure = _figure(store, request, sheet)
    if target:
        target.write(paper.image_of(figure, target.suffix))
    return figure.chart


def _figure(store: Store, request: Request, sheet: Sheet) -> Figure:
    metric = metric_named(store, request.metric)
    x, y, colour = _columns(store, request, metric)
    entries = selected(store, finished_entries(store), request.where)
    axes = [column for column in (x, y) if column and column != _TIME]
    if not (colour or y or "policy" in axes) and len({entry.policy for entry in entries}) > 1:
        colour = "policy"
    points, remark = choose_points(entries, axes, colour)
    quantity = Quantity(as_title(metric.label), is_share=metric.unit == "share")
    rows = _curve_rows(store, points, metric) if x == _TIME else _final_rows(points, metric)
    frame = frame_of(rows).filter(pl.col("mean").is_not_null())
    if frame.is_empty():
        raise InputError(f"{metric.name} has no value in these runs, so there is nothing to draw")
    if y:
        frame = frame.with_columns(column=_cell_names(frame["x"]), row=_cell_names(frame["y"]))
        chart = _heat_map(frame, quantity, x, y, sheet)
    else:
        chart = _lines(frame, quantity, x, colour, sheet)
    return Figure(metric.name, quantity.title, "", frame, sheet.finished(chart, remark), remark)


def _columns(store: Store, request: Request, metric: Metric) -> tuple[str, str | None, str | None]:
    """Check the keys for x, y and color, and give their columns."""

    def column(role: str, key: object) -> str:
        with located(role):
            return column_named(str(key), store.sweep.configs)

    x = _TIME if request.x == _TIME else column("x", request.x)
    y = None if request.y is None else column("y", request.y)
    colour = None if request.color is None else column("color", request.color)
    if x == _TIME and not metric.has_curve:
        raise InputError(
            f"x: {metric.name} is only taken at the end of a run. Plot it by a setting"
        )
    if y and x == _TIME:
        raise InputError("y: a heat map is over two settings, and t is none. Use color for curves")
    if y and colour:
        raise InputError("color: a heat map's colour is its metric. Remove either color or y")
    if x in (y, colour):
        raise InputError(f"{x} is named twice. Give each of x, y and color a key of its own")
    return x, y, colour


def _final_rows(points: Sequence[PlottedPoint], metric: Metric) -> list[FrameRow]:
    """Give a row for each point. An axis holds text unless all its values are numbers."""
    rows = rows_of(means([point.entry for point in points], metric.name))
    for row, point in zip(rows, points, strict=True):
        row |= {"config_id": point.entry.config.id, "series": point.series}
    for name, values in zip("xy", zip(*(p.place for p in points), strict=True), strict=False):
        has_text = any(isinstance(value, str) for value in values)
        for row, value in zip(rows, values, strict=True):
            row[name] = as_text(value) if has_text else float(value)
    return rows


def _curve_rows(store: Store, points: Sequence[PlottedPoint], metric: Metric) -> list[FrameRow]:
    _check_series(len(points))
    rows = []
    for number, point in enumerate(points):
        name = f"curves.{metric.name}"
        ends = store.finished.averages(point.entry.config, [name])[name].interval()
        rows.append(
            {"config_id": point.entry.config.id, "series": point.series, "x": point.entry.rounds}
            | dict(zip(ENDS, ends, strict=True))
            | {"has_marker": _markers(point.entry, (number + 1) / len(points))}
        )
    return rows


def _markers(entry: Entry, offset: float) -> Any:
    """Mark a few of a curve's rounds. Each series has its own, so that no marker hides another."""
    t = entry.rounds
    wanted = (np.arange(_MARKERS_ON_A_CURVE) + offset) / _MARKERS_ON_A_CURVE * t[-1]
    return np.isin(np.arange(len(t)), t.searchsorted(wanted.round()))


def _check_series(count: int) -> None:
    if count > len(colours.COLOURS):
        raise InputError(
            f"color: {count:,} lines cannot be told apart. Choose at most {len(colours.COLOURS)} "
            "with where, or give that key as y for a heat map"
        )


def _lines(
    frame: pl.DataFrame, quantity: Quantity, x: str, colour: str | None, sheet: Sheet
) -> Any:
    names = in_order(frame["series"], colour or "")
    _check_series(len(names))
    across = Quantity("Round" if x == _TIME else as_title(title_of(x)))
    is_numeric = frame["x"].dtype.is_numeric()
    if x == _TIME:
        position = across.x("x", tickCount=4).scale(nice=False)
    elif is_numeric:
        position = _numeric_axis(across, sorted(distinct(frame, "x")))
    else:
        values = in_order(frame["x"], x)
        position = alt.X("x:O", title=across.title, axis=sheet.names_axis(values)).scale(
            domain=values
        )
    title = as_title(title_of(colour or "series"))
    palette = colours.by_policy(names) if colour == "policy" else colours.in_turn(names)
    series = sheet.series(palette, None if colour in (None, "policy") else title)
    base = alt.Chart().encode(position, quantity.y("mean").scale(zero=False), series.colour)
    if not is_numeric and len(names) > 1:
        base = base.encode(alt.XOffset("series:N").scale(domain=names, paddingOuter=1))
    tips = tooltip(
        **({"series": title} if colour else {}),
        x=across if is_numeric else across.title,
        **quantity.with_interval(),
    )
    markers = base.mark_point(opacity=1, size=26, strokeWidth=1)  # They are hollow, and hide none.
    markers = markers.encode(series.shape, tooltip=tips)
    if x == _TIME:
        spread = base.mark_area(opacity=min(0.16, 0.5 / len(names)))
        markers = markers.transform_filter("datum.has_marker")
    else:
        spread = base.mark_rule(strokeWidth=0.8)
    layers = [markers, spread.encode(alt.Y("low:Q", title=quantity.title), y2="high:Q")]
    if x not in ("policy", "environment"):  # Nothing lies between two of those.
        layers.append(base.mark_line(strokeWidth=1.1, strokeDash=series.dashes))
    return alt.layer(*layers, data=frame)


def _numeric_axis(across: Quantity, values: list[float]) -> alt.X:
    steps = np.diff(values)
    is_log = (
        len(values) > 2 and 0 < _LOG_RATIO * values[0] <= values[-1] and steps[-1] > 3 * steps[0]
    )
    is_short = all(float(f"{value:.3g}") == value for value in values)
    if len(values) <= _MOST_TICKS and is_short:
        ticks: dict[str, Any] = {"values": values}
    elif is_log:
        decades = 10.0 ** np.arange(np.ceil(np.log10(values[0])), np.log10(values[-1]) + 1e-9)
        ticks = {"values": decades.tolist()} if len(decades) > 1 else {}
    else:
        ticks = {}
    scale = alt.Scale(type="log" if is_log else "linear", zero=False, nice=False, padding=8)
    return across.x("x", labelOverlap="greedy", labelFlush=False, **ticks).scale(scale)


def _heat_map(cells: pl.DataFrame, quantity: Quantity, x: str, y: str, sheet: Sheet) -> Any:
    columns = in_order(cells["column"], x)
    rows = in_order(cells["row"], y)[::-1]
    x_title = as_title(title_of(x))
    y_title = as_title(title_of(y))
    side = alt.Axis(labelOverlap=True, **style.fitted(rows, sheet.width / 4, paper.LABEL_SIZE))
    base = alt.Chart().encode(
        alt.X("column:O", title=x_title, axis=sheet.names_axis(columns)).scale(domain=columns),
        alt.Y("row:O", title=y_title, axis=side).scale(domain=rows),
    )
    legend = alt.Legend(
        title=quantity.title, gradientLength=0.5 * sheet.width, tickCount=4, **quantity.labels
    )
    # Viridis gets lighter all the way, so it reads in grey too.
    shade = alt.Color("mean:Q", scale=alt.Scale(scheme="viridis"), legend=legend)
    tips = tooltip(column=x_title, row=y_title, **quantity.with_interval())
    layers = [base.mark_rect().encode(shade, tooltip=tips)]
    if len(columns) * _CELL[0] <= 0.8 * sheet.width and len(rows) * _CELL[1] <= sheet.height:
        layers.append(style.cell_values(base, cells, quantity, paper.LABEL_SIZE))
    return alt.layer(*layers, data=cells)


def _cell_names(values: pl.Series) -> pl.Series:
    """Write numbers with the fewest digits that keep them apart, but at least three."""
    if not values.dtype.is_numeric():
        return values
    numbers = values.unique().to_list()
    for digits in range(3, 18):
        names = [f"{n:.0f}" if n.is_integer() else f"{n:.{digits}g}" for n in numbers]
        if len(set(names)) == len(numbers):
            break
    return values.replace_strict(numbers, names, return_dtype=pl.String)
