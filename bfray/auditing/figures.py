"""The audit's charts."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl

from bfray.auditing.arms import EXPLORING, FAIR, TOO_FEW, TOO_MANY, UNKNOWN
from bfray.auditing.findings import Findings
from bfray.common.text import printable
from bfray.report import style
from bfray.report.style import Figure

_MOST_GROUPS, _MOST_ARMS, _STRETCHES, _LEAST_STRETCH = 12, 20, 200, 50
_BLUE, _RED = "#0072B2", "#D55E00"
_COLOURS = {
    TOO_FEW: _RED,
    TOO_MANY: "#E69F00",
    EXPLORING: "#CC79A7",
    FAIR: _BLUE,
    UNKNOWN: "#9aa1ab",
}


def figures(found: Findings) -> Iterator[Figure]:
    ranked = found.groups.with_row_index("g").sort(
        pl.col("first_break").is_null(), "min_floor_slack", "share", maintain_order=True
    )
    shown = sorted(ranked["g"][:_MOST_GROUPS])
    is_cut = ranked.height > _MOST_GROUPS
    cut = f" The {_MOST_GROUPS} groups that fared worst are shown." if is_cut else ""
    yield _slack(_course(found, shown, _STRETCHES), cut)
    stretches = min(max(found.log.rounds // _LEAST_STRETCH, 1), _STRETCHES // 2)
    yield _shares(_course(found, shown, stretches), cut)
    yield _arms(found, [found.log.groups[g] for g in shown], cut)


def _course(found: Findings, shown: list[int], stretches: int) -> pl.DataFrame:
    cuts = np.unique(np.linspace(0, found.log.rounds, stretches + 1).round().astype(np.int64))
    rows = []
    for g in shown:
        slack, share = found.services[g].course(found.beta[g], cuts)
        rows.append(
            {"panel": printable(found.log.groups[g]), "after": cuts[:-1], "round": cuts[1:]}
            | {"slack": slack, "share": share, "floor": float(found.beta[g])}
        )
    frame = style.frame_of(rows)
    if (times := found.log.times) is not None:
        frame = frame.with_columns(time=times.gather(frame["round"] - 1).cast(pl.String))
    return frame


def _over_rounds(field: str) -> alt.Chart:
    x = alt.X(f"{field}:Q", title="Round", axis=style.axis(tickMinStep=1)).scale(nice=False)
    return alt.Chart().encode(x)


def _slack(course: pl.DataFrame, cut: str) -> Figure:
    frame = course.drop("share", "floor")
    y = alt.Y("slack:Q", title="Pulls above the floor", axis=style.axis(tickMinStep=1))
    colour = alt.when("datum.slack < 0").then(alt.value(_RED)).otherwise(alt.value(_BLUE))
    bars = _over_rounds("after").mark_rect(strokeWidth=0.6)
    layers = [
        bars.encode(y, x2="round:Q", y2=alt.datum(0), color=colour, stroke=colour).encode(
            tooltip=style.tooltip(frame)
        ),
        alt.Chart().mark_rule(color=style.INK).encode(y=alt.datum(0)),
    ]
    return style.figure(
        "slack",
        "Ahead of the floor, or behind it",
        "A group's pulls so far, less its floor. Each bar is the lowest point in its stretch of "
        "rounds, so no breach is hidden: below the line, the floor is broken." + cut,
        frame,
        style.panels(frame, layers),
    )


def _shares(course: pl.DataFrame, cut: str) -> Figure:
    frame, title = course.drop("slack"), "Share of the rounds"
    y = alt.Y("share:Q", title=title, axis=alt.Axis(format="~%", tickCount=5))
    layers = [
        _over_rounds("after")
        .mark_rect(color="#8fc1e0", stroke="#8fc1e0", strokeWidth=0.6)
        .encode(y, x2="round:Q", y2=alt.datum(0), tooltip=style.tooltip(frame)),
        alt.Chart().mark_rule(color=style.INK).encode(alt.Y("max(floor):Q", title=title)),
    ]
    return style.figure(
        "shares",
        "Share of the rounds, stretch by stretch",
        "The line is the floor. A group that led early can fall under it for a long time and "
        "still keep its total. Rounds in which a group was away are left out." + cut,
        frame,
        style.panels(frame, layers),
    )


def _arms(found: Findings, groups: list[str], cut: str) -> Figure:
    arms = found.arms.filter(pl.col("group").is_in(groups))
    doubt = (pl.col("share") - pl.col("fair_share")).abs()
    is_accused = pl.col("verdict").is_in([TOO_FEW, TOO_MANY])
    frame = (
        arms.sort(is_accused, doubt, descending=True, nulls_last=True, maintain_order=True)
        .filter(pl.int_range(pl.len()).over("group") < _MOST_ARMS)
        .sort(pl.col("group").cast(pl.Enum(groups)), -pl.col("fair_share"), nulls_last=True)
        .rename({"group": "panel"})
    )
    frame = frame.with_columns(
        pl.Series(name, map(printable, frame[name]), pl.String) for name in ("panel", "arm")
    )
    if frame.height < arms.height:
        cut += f" Of a large group, the {_MOST_ARMS} arms furthest from their fair share are shown."
    title = "Share of the group's pulls"
    labels = alt.Axis(
        ticks=False, labelPadding=8, domain=False, grid=True, **style.fitted(frame["arm"], 110)
    )
    base = alt.Chart().encode(
        alt.Y("arm:N", title=None, sort=None, axis=labels), tooltip=style.tooltip(frame)
    )
    scale = alt.Scale(domain=[*_COLOURS], range=[*_COLOURS.values()])
    layers = [
        base.mark_bar(color="#dde1e6", height=10).encode(
            alt.X("fair_share_low:Q", title=title, axis=alt.Axis(format="~%", tickCount=5)),
            x2="fair_share_high:Q",
        ),
        base.mark_tick(color=style.INK, size=14, opacity=1).encode(
            alt.X("fair_share:Q", title=title)
        ),
        base.mark_circle(size=70, opacity=1).encode(
            alt.X("share:Q", title=title), alt.Color("verdict:N", title="Pulls", scale=scale)
        ),
    ]
    columns, rows = min(len(groups), 2), max(frame["panel"].unique_counts())
    chart = style.panels(frame, layers, 18 * rows + 10, columns, independent="xy")
    chart.spec.width = 360 if columns > 1 else 560  # the arms' names take the rest
    return style.figure(
        "arms",
        "Each arm's share, beside its fair share",
        "A dot is the share that an arm got. The black mark is the share that its merit earns, and "
        "the grey bar is that share's 95% interval. A hardly tried arm has no mark." + cut,
        frame,
        chart,
    )
