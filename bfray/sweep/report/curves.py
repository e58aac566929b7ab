"""What the figures of curves share: their rows, their thinning and their chart."""

from collections.abc import Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from bfray.charts import colours, style
from bfray.charts.frames import FrameRow, distinct, frame_of
from bfray.charts.quantities import Quantity, tooltip
from bfray.common.arrays import Floats, Integers
from bfray.common.statistics import ENDS
from bfray.common.text import printable
from bfray.sweep.report.study import Study, spread_positions
from bfray.sweep.results.entries import Entry, grouped

_ROUND = Quantity("Round", is_count=True)
_MOST_ROWS = 2400


def curve_row(
    study: Study, entry: Entry, panel: str, t: Integers, ends: Sequence[Floats]
) -> FrameRow:
    return study.heading(entry, panel) | {"round": t} | dict(zip(ENDS, ends, strict=True))


def metric_row(study: Study, entry: Entry, panel: str, metric: str) -> FrameRow:
    ends = list(study.averages(entry)[f"curves.{metric}"].interval())
    if metric == "fairness_regret":
        ends[1] = ends[1].clip(0)
    return curve_row(study, entry, panel, entry.rounds, ends)


def thinned(rows: list[FrameRow], is_log: bool) -> pl.DataFrame:
    """Keep points evenly along the axis. A logarithmic one starts after the noisiest rounds."""
    count = min(80, max(8, _MOST_ROWS // len(rows)))
    fewer = []
    for row in rows:
        t = row["round"]
        first = 10 if t[-1] >= 1000 else 1
        wanted = np.geomspace(first, t[-1], count) if is_log else np.linspace(1, t[-1], count)
        kept = np.unique(t.searchsorted(wanted.round()).clip(max=len(t) - 1))
        fewer.append({k: v[kept] if isinstance(v, np.ndarray) else v for k, v in row.items()})
    return frame_of(fewer)


def policy_colour(study: Study, frame: pl.DataFrame) -> alt.Color:
    return style.colour(frame, "policy", "Policy", colours.by_policy(study.policies))


def curves(
    frame: pl.DataFrame,
    study: Study,
    quantity: Quantity,
    *,
    is_log: bool = False,
    y_unit: float | None = None,
    columns: int | None = None,
    shares_y: bool = False,
) -> Any:
    """Draw a line with a band for each value of the column `line`, or else for each policy.

    With `y_unit`, the y axis is logarithmic above it and linear below.
    """
    x_ticks = _decades(frame["round"], 1) if is_log else {"tickCount": 4}
    x = _ROUND.x("round", **x_ticks).scale(type="log" if is_log else "linear", nice=False)
    y = quantity.y("mean").scale(zero=not is_log)
    if y_unit:
        y = quantity.y("mean", **_decades(frame["mean"], y_unit))
        y = y.scale(type="symlog", constant=y_unit, nice=False)
    series = "line" if "line" in frame.columns else "policy"
    names = distinct(frame, series)
    if series == "line":
        base = alt.Chart().encode(x, y, style.colour(frame, "line", "Line", colours.in_turn(names)))
        line = base.mark_line(strokeWidth=1.8, strokeJoin="round")
        line = line.encode(style.dashes("line", "Line", names, has_colours=True))
    else:
        base = alt.Chart().encode(x, y, policy_colour(study, frame))
        line = base.mark_line(strokeWidth=1.8, strokeJoin="round")
        line = style.tapered(line, frame, "policy", lambda at: 1.4 + at)
    band = base.mark_area(opacity=style.band_opacity(frame, series))
    band = band.encode(alt.Y("low:Q", title=quantity.title), y2="high:Q")
    tips = tooltip(configuration="Configuration", round=_ROUND, **quantity.with_interval())
    is_single = frame["round"].n_unique() == 1
    hover = base.mark_circle(size=70, opacity=int(is_single)).encode(tooltip=tips)
    layers = style.filtered([line, band, hover], series)
    if "floor" in frame.columns:
        floor = alt.Chart().mark_line(color="black", strokeDash=[4, 3], strokeWidth=1)
        layers.append(floor.encode(x="round:Q", y=alt.Y("min(floor):Q", title=quantity.title)))
    return style.panels(frame, layers, columns=columns, independent="" if shares_y else "y")


def group_panels(study: Study) -> tuple[list[tuple[Entry, int, str]], str]:
    """Give each typical entry with each group that has a panel, and a remark if some have none."""
    scenarios = grouped(study.typical, study.scenario_keys)
    most = max(2, style.MOST_PANELS // len(scenarios))
    chosen = [
        (entry, g, f"{study.place(entry)}: {printable(entry.config.environment.groups[g])}")
        for entries in scenarios
        for g in spread_positions(min(len(e.config.environment.groups) for e in entries), most)
        for entry in entries
    ]
    largest = max(len(entry.config.environment.groups) for entry in study.typical)
    return chosen, omissions(most, largest, "groups")


def omissions(shown: int, total: int, things: str) -> str:
    return f" {shown} of the {total:,} {things} are shown." if shown < total else ""


def _decades(values: pl.Series, least: float) -> dict[str, Any]:
    first = np.log10(least)
    last = np.log10(max([least, *values.drop_nulls()]))
    return {"values": (10 ** np.arange(first, last + 0.01, 1 + (last - first) // 8)).tolist()}
