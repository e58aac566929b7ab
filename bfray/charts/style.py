"""What all figures share: colours, panels, bands, tooltips and a legend that filters.

Column names are ours alone. A user's text is only ever a value in a frame.
"""

import itertools
import json
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from bfray.common.arrays import Floats
from bfray.common.statistics import ENDS, Moments
from bfray.common.text import cut

Row = dict[str, Any]

# Okabe and Ito's colours for the first six, and Tol's muted ones for users' own policies.
_COLOURS = {
    "bf-ucb": "#0072B2",
    "ucb1": "#D55E00",
    "mf": "#E69F00",
    "gef": "#009E73",
    "bf-ts": "#CC79A7",
    "mf-ts": "#56B4E9",
    "bf-mean": "#5B2A9D",
    "bf-eb": "#007C8A",
    "ts": "#A50F15",
    "gef-ts": "#8DB600",
    "uniform": "#A0A6AE",
    "oracle": "#8C6D46",
}
_OTHER_COLOURS = ("#44AA99", "#882255", "#999933", "#117733", "#AA4499", "#332288", "#777777")
DASHES = [[1, 0], [7, 3], [2, 2], [9, 3, 2, 3], [14, 5], [2, 6]]
INK = "#30343b"
NUMBER = ",.5~r"
TITLES = {
    "reward_per_round": "Reward a round",
    "regret": "Regret",
    "fairness_regret": "Fairness regret",
    "share_error": "Share error",
    "unserved_share": "Unserved share",
}

MOST_PANELS = 20
_MOST_TAPER = 7  # steps
_PAGE_WIDTH = 960
_AXIS_WIDTH = 66
_LEGEND_WIDTH = 260
_LETTER_WIDTH = 0.5  # of the font size
_FONT = "Liberation Sans, Helvetica, Arial, sans-serif"
# 1.2M for large numbers, but 0.05 and not 50m for small ones.
TICKS = "abs(datum.value) >= 1000 ? format(datum.value, '~s') : format(datum.value, '~g')"


@dataclass(frozen=True)
class Figure:
    name: str  # of its files
    title: str
    how_to_read: str
    data: pl.DataFrame
    chart: Any


def palette(policies: Sequence[str]) -> dict[str, str]:
    others = itertools.cycle(_OTHER_COLOURS)
    return {policy: _COLOURS.get(policy) or next(others) for policy in policies}


def interval(samples: Floats, prefix: str = "") -> Row:
    """The mean over seeds and its 95% interval, as three columns."""
    ends = Moments.of(samples).interval()
    return {prefix + name: float(end) for name, end in zip(ENDS, ends, strict=True)}


def frame_of(rows: Iterable[Mapping[str, Any]]) -> pl.DataFrame:
    """Rows whose values may be equally long arrays, which are laid out one under another."""
    columns: dict[str, list[Any]] = {}
    for row in rows:
        length = max(len(v) if isinstance(v, np.ndarray) else 1 for v in row.values())
        for name, value in row.items():
            values = value.tolist() if isinstance(value, np.ndarray) else [value] * length
            columns.setdefault(name, []).extend(values)
    return pl.DataFrame(columns).with_columns(pl.col(pl.Float64).fill_nan(None))


def distinct(frame: pl.DataFrame, column: str) -> list[Any]:
    return frame[column].unique(maintain_order=True).to_list()


def fitted(names: Iterable[str], pixels: float, font_size: float = 11) -> dict[str, Any]:
    """Options of an axis, legend or header that shorten its labels, and leave its data whole.

    Use this and never `labelLimit`, which can cut a character in two and so lose the image.
    """
    labels = {name: cut(name, pixels / font_size / _LETTER_WIDTH) for name in names}
    if not (long := [name for name, label in labels.items() if label != name]):
        return {}
    # Vega-Lite rewrites "datum.value" even inside a string, so no dot is written as itself.
    whole, short = (json.dumps(t).replace(".", r"\u002e") for t in (long, [*map(labels.get, long)]))
    return {"labelExpr": f"{short}[indexof({whole}, datum.value)] || (datum.label)"}


def colour(frame: pl.DataFrame, colours: Mapping[str, str]) -> alt.Color:
    shown = [policy for policy in colours if policy in distinct(frame, "policy")]
    scale = alt.Scale(domain=shown, range=[colours[policy] for policy in shown])
    legend = alt.Legend(**fitted(shown, _LEGEND_WIDTH))
    return alt.Color("policy:N", title="Policy", scale=scale, legend=legend)


def dashes(frame: pl.DataFrame, column: str) -> alt.StrokeDash:
    scale = alt.Scale(domain=distinct(frame, column), range=DASHES)
    legend = alt.Legend(
        symbolStrokeColor=INK,
        symbolSize=600,
        symbolStrokeWidth=1.8,
        clipHeight=12,
        **fitted(frame[column], _LEGEND_WIDTH),
    )
    return alt.StrokeDash(f"{column}:N", title="Line", scale=scale, legend=legend)


def tapered(layer: Any, frame: pl.DataFrame, size_of: Callable[[float], float]) -> Any:
    """Each policy's marks smaller than those before, so that marks which coincide all show."""
    policies = distinct(frame, "policy")
    step = min(1, _MOST_TAPER / len(policies))
    sizes = [size_of(at * step) for at in reversed(range(len(policies)))]
    # Not through a scale: leaving out its legend would remove that of the colours too.
    size = f"{sizes}[indexof({json.dumps(policies)}, datum.policy)]"
    return layer.transform_calculate(size=size).encode(alt.Size("size:Q", scale=None))


def band_opacity(frame: pl.DataFrame) -> float:
    """Fainter where many bands can lie on each other, or they would bury the lines."""
    most = frame.group_by("panel").agg(pl.col("policy").n_unique())["policy"].to_numpy().max()
    return min(0.14, round(0.45 / int(most), 3))


def axis(**options: Any) -> alt.Axis:
    ticks = len(options["values"]) if "values" in options else options.pop("tickCount", 5)
    return alt.Axis(labelExpr=TICKS, tickCount=ticks, **options)


def tooltip(frame: pl.DataFrame) -> list[alt.Tooltip]:
    return [
        alt.Tooltip(
            f"{name}:Q", title=name.replace("_", " "), format="," if kind.is_integer() else NUMBER
        )
        if kind.is_numeric()
        else alt.Tooltip(f"{name}:N")
        for name, kind in frame.schema.items()
        if name != "panel"
    ]


def bars_against(base: Any, frame: pl.DataFrame, colours: Any, mark: str, title: str) -> list[Any]:
    """Bars with whiskers, and a black line across each at the column `mark`."""
    return [
        base.mark_bar().encode(colours, tooltip=tooltip(frame)),
        base.mark_rule(color=INK).encode(alt.Y("low:Q", title=title), y2="high:Q"),
        base.mark_bar(stroke="black", strokeWidth=2).encode(
            alt.Y(f"{mark}:Q", title=title), y2=f"{mark}:Q"
        ),
    ]


def filtered(layers: Sequence[Any], *fields: str) -> list[Any]:
    """A click on the legend of one of `fields` keeps that value; the first layer has the legend."""
    chosen = [alt.selection_point(name=f"by_{f}", fields=[f], bind="legend") for f in fields]
    kept = list(layers)
    for selection in chosen:
        kept = [layer.transform_filter(selection) for layer in kept]
    return [kept[0].add_params(*chosen), *kept[1:]]


def panels(
    frame: pl.DataFrame,
    layers: Sequence[Any],
    height: int = 210,
    columns: int | None = None,
    independent: str = "y",
) -> Any:
    """`layers` once for each value of the column `panel`."""
    names = distinct(frame, "panel")
    columns = min(
        columns or (len(names) if len(names) < 4 else 3 if len(names) in (5, 6, 9) else 4), 4
    )
    width = min(560, _PAGE_WIDTH // columns - _AXIS_WIDTH)
    header = alt.Header(
        labelFontSize=12, labelFontWeight="bold", labelPadding=6, **fitted(names, width + 40, 13)
    )
    facet = alt.Facet("panel:N", title=None, sort=names, header=header)
    chart = alt.layer(*layers, data=frame).properties(width=width, height=height)
    return (
        chart.facet(facet=facet, columns=columns, spacing=18)
        .resolve_scale(
            x="independent" if "x" in independent else "shared",
            y="independent" if "y" in independent else "shared",
            xOffset="independent",
        )
        .resolve_axis(x="independent", y="independent")
    )


def figure(
    name: str, title: str, how_to_read: str, frame: pl.DataFrame, chart: Any, subtitle: str = ""
) -> Figure:
    """`subtitle` is part of the image, so that a figure taken alone still states its settings."""
    if subtitle:
        lines = textwrap.wrap(subtitle, 150, max_lines=4, break_long_words=False)
        lines = [cut(line, 170) for line in lines]
        chart = chart.properties(
            title=alt.Title(
                lines, anchor="start", fontSize=11, fontWeight="normal", color="#5b6370"
            )
        )
    axes = {"labelFontSize": 11, "titleFontSize": 12, "titleFontWeight": "normal"}
    axes |= {"labelLimit": 0, "titleLimit": 0}  # see `fitted`
    themed = chart.configure(
        font=_FONT,
        view={"stroke": None},
        axis=axes | {"gridColor": "#eceef1", "domainColor": "#9aa1ab", "tickColor": "#9aa1ab"},
        legend=axes | {"orient": "top", "titleOrient": "left", "padding": 6, "columns": 6},
    )
    return Figure(name, title, how_to_read, frame, themed)
