"""What all figures share: the theme, panels, and legends that filter."""

import hashlib
import itertools
import json
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import altair as alt
import polars as pl

from bfray.charts.colours import DASHES, INK
from bfray.charts.frames import distinct
from bfray.charts.quantities import Quantity
from bfray.common.text import cut

FONT = "Liberation Sans, Helvetica, Arial, sans-serif"
LETTER_WIDTH = 0.5  # of the font size
MOST_PANELS = 20

_MOST_TAPER = 7  # steps
_PAGE_WIDTH = 960
_AXIS_WIDTH = 66
_LABEL_WIDTH = 380  # in a legend
_SYMBOL_WIDTH = 50
_MOST_LEGEND_COLUMNS = 6
_LONGEST_STEM = 80  # bytes


@dataclass(frozen=True)
class Figure:
    name: str  # of its files
    title: str
    how_to_read: str
    data: pl.DataFrame
    chart: Any
    subtitle: str = ""


def fitted(
    names: Iterable[str], pixels: float, font_size: float = 11, may_break: bool = False
) -> dict[str, Any]:
    """Give options of an axis, legend or header that shorten its labels, and leave its data whole.

    With `may_break`, a long label first takes a second line at its last colon.
    Use this and never `labelLimit`, which can cut a character in two and so lose the image.
    """
    letters = pixels / font_size / LETTER_WIDTH
    labels = {name: cut(name, letters) for name in set(names)}
    if not (long := sorted(name for name, label in labels.items() if label != name)):
        return {}
    if may_break:  # All are broken, so that panels side by side stay level.
        long = sorted(labels)
        short = as_expression([[cut(line, letters) for line in n.rsplit(": ", 1)] for n in long])
    else:
        short = as_expression([labels[name] for name in long])
    return {"labelExpr": f"{short}[indexof({as_expression(long)}, datum.value)] || (datum.label)"}


def as_expression(texts: str | Sequence[str | list[str]]) -> str:
    """Write a user's text, or lists of such, for one of Vega's expressions."""
    if not isinstance(texts, str):
        return f"[{', '.join(map(as_expression, texts))}]"
    # Vega fails on a string that JavaScript knows, such as "constructor", so a space goes first.
    # Vega-Lite rewrites "datum.value" even inside a string, so no dot is written as itself.
    literal = json.dumps(f" {texts}").replace(".", r"\u002e")
    return f"substring({literal}, 1)"


def colour(frame: pl.DataFrame, column: str, title: str, colours: Mapping[str, str]) -> alt.Color:
    """Colour by `column`, with a legend of the values that the frame has."""
    present = set(frame[column])
    shown = [name for name in colours if name in present]
    scale = alt.Scale(domain=shown, range=[colours[name] for name in shown])
    legend = alt.Legend(**fitted(shown, _LABEL_WIDTH))
    return alt.Color(f"{column}:N", title=title, scale=scale, legend=legend)


def dashes(column: str, title: str, names: Sequence[str], has_colours: bool) -> alt.StrokeDash:
    """Dash the lines by `column`. If they are coloured by it too, both share one legend."""
    patterns = list(itertools.islice(itertools.cycle(DASHES), len(names)))
    ink: dict[str, Any] = {} if has_colours else {"symbolStrokeColor": INK}
    legend = alt.Legend(
        symbolType="stroke",
        symbolSize=600,
        symbolStrokeWidth=2.2,
        clipHeight=12,
        **ink,
        **fitted(names, _LABEL_WIDTH),
    )
    scale = alt.Scale(domain=list(names), range=patterns)
    return alt.StrokeDash(f"{column}:N", title=title, scale=scale, legend=legend)


def tapered(layer: Any, frame: pl.DataFrame, column: str, size_of: Callable[[float], float]) -> Any:
    """Make each series' marks smaller than those before, so that marks which coincide all show."""
    names = distinct(frame, column)
    step = min(1, _MOST_TAPER / len(names))
    sizes = [size_of(at * step) for at in reversed(range(len(names)))]
    # A scale would not do, since leaving out its legend would remove that of the colours too.
    size = f"{sizes}[indexof({as_expression(names)}, datum.{column})]"
    return layer.transform_calculate(size=size).encode(alt.Size("size:Q", scale=None))


def band_opacity(frame: pl.DataFrame, column: str) -> float:
    """Make bands fainter where many can lie on each other, or they would bury the lines."""
    most = frame.group_by("panel").agg(pl.col(column).n_unique())[column].to_numpy().max()
    return min(0.14, round(0.45 / int(most), 3))


def bars_against(base: Any, colours: Any, tips: Any, mark: str, height: Quantity) -> list[Any]:
    """Draw bars with whiskers, and a black line across each at the column `mark`."""
    return [
        base.mark_bar().encode(colours, tooltip=tips),
        base.mark_rule(color=INK).encode(height.y("low"), y2="high:Q"),
        base.mark_bar(stroke="black", strokeWidth=2).encode(height.y(mark), y2=f"{mark}:Q"),
    ]


def cell_values(base: Any, frame: pl.DataFrame, quantity: Quantity, font_size: float) -> Any:
    """Write each mean into its cell of a heat map, in black on light cells and white on dark."""
    means = frame["mean"].drop_nulls().to_numpy()
    is_light = alt.datum.mean > float(means.min() + means.max()) / 2
    ink = alt.when(is_light).then(alt.value("black")).otherwise(alt.value("white"))
    digits = ".3~p" if quantity.is_share else ".3~s" if abs(means).min() >= 1 else ".3~r"
    text = base.mark_text(fontSize=font_size).encode(alt.Text("mean:Q", format=digits), color=ink)
    return text.transform_filter("isValid(datum.mean)")


def filtered(layers: Sequence[Any], *fields: str) -> list[Any]:
    """Let a click on the legend of one of `fields` keep that value. The first layer has them."""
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
    """Draw `layers` once for each value of the column `panel`."""
    names = distinct(frame, "panel")
    columns = min(columns or _columns_for(len(names)), 4)
    width = min(560, _PAGE_WIDTH // columns - _AXIS_WIDTH)
    labels = fitted(names, width + 40, 13, may_break=True)
    header = alt.Header(labelFontSize=12, labelFontWeight="bold", labelPadding=6, **labels)
    facet = alt.Facet("panel:N", title=None, sort=names, header=header)
    scales = {axis: "independent" if axis in independent else "shared" for axis in "xy"}
    resolve = {
        "scale": scales | {"xOffset": "independent"},
        "axis": {"x": "independent", "y": "independent"},
    }
    # It is made in one step, since each of Altair's methods would copy all the layers.
    return alt.FacetChart(
        data=frame,
        spec=alt.LayerChart(layer=list(layers), width=width, height=height),
        facet=facet,
        columns=columns,
        spacing=18,
        resolve=resolve,
    )


def _columns_for(panels: int) -> int:
    if panels < 4:
        return panels
    return 3 if panels in (5, 6, 9) else 4


def figure(
    name: str, title: str, how_to_read: str, frame: pl.DataFrame, chart: Any, subtitle: str = ""
) -> Figure:
    """Finish a chart. `subtitle` is part of the image, so that it states its settings alone too."""
    if subtitle:
        lines = textwrap.wrap(subtitle, 150, max_lines=4, break_long_words=False)
        lines = [cut(line, 170) for line in lines]
        chart.title = alt.Title(
            lines, anchor="start", fontSize=11, fontWeight="normal", color="#5b6370"
        )
    texts = {"labelFontSize": 11, "titleFontSize": 12, "titleFontWeight": "normal"}
    texts |= {"labelLimit": 0, "titleLimit": 0}  # See `fitted`.
    legend = {"orient": "top", "titleOrient": "left", "padding": 6}
    chart.config = alt.Config(
        font=FONT,
        view={"stroke": None},
        axis=texts | {"gridColor": "#eceef1", "domainColor": "#9aa1ab", "tickColor": "#9aa1ab"},
        legend=texts | legend | {"columns": _legend_columns(frame)},
    )
    return Figure(_file_stem(name), title, how_to_read, frame, chart, subtitle)


def _file_stem(name: str) -> str:
    """Make a name that holds a user's text fit for a file, and keep different names apart."""
    stem = name.replace(".", "_")
    if re.fullmatch(r"\w+", stem) and len(stem.encode()) <= _LONGEST_STEM:
        return stem
    start = re.sub(r"[^A-Za-z0-9]", "_", stem)[: _LONGEST_STEM - 9]
    return f"{start}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def _legend_columns(frame: pl.DataFrame) -> int:
    """Count how many of the longest label fit across the page."""
    named = [column for column in ("line", "policy", "group") if column in frame.columns]
    letters = max((len(name) for name in distinct(frame, named[0])), default=0) if named else 0
    width = min(letters * 11 * LETTER_WIDTH, _LABEL_WIDTH) + _SYMBOL_WIDTH
    return min(_MOST_LEGEND_COLUMNS, int((_PAGE_WIDTH - 100) // width))
