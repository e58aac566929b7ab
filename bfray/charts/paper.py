"""Figures for a paper: at a column's width, with legible type, and distinct in grey.

A unit of such a chart is a point, which is 1/72 of an inch.
"""

import itertools
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import altair as alt
import vl_convert

from bfray.charts import style
from bfray.charts.colours import DASHES, INK, SHAPES
from bfray.charts.render import spec_of
from bfray.charts.style import FONT, LETTER_WIDTH, Figure
from bfray.common.errors import InputError
from bfray.common.numbers import shown

COLUMN = "3.3in"
SUFFIXES = (".pdf", ".svg", ".png")
LABEL_SIZE = 8

_TITLE_SIZE = 9
_REMARK_SIZE = 7
_POINTS_IN = {"in": 72, "cm": 72 / 2.54, "mm": 72 / 25.4, "pt": 1}
_WIDTHS = (1.5 * 72, 20 * 72)
_TALLEST = 200
_AXIS_WIDTH = 45
_MARKER_WIDTH = 22  # in a legend, with the room around it
_PIXELS_PER_INCH = 600


class Series(NamedTuple):
    """The three ways in which a series differs from the others."""

    colour: alt.Color
    shape: alt.Shape
    dashes: alt.ExprRef


@dataclass(frozen=True)
class Sheet:
    """The room that a figure has."""

    width: float

    @classmethod
    def of(cls, given: object) -> "Sheet":
        """Read a width such as 3.3in or 84mm. A bare number is in inches."""
        parts = re.fullmatch(r"([0-9]+\.?[0-9]*) ?(in|cm|mm|pt)?", str(given).strip())
        width = float(parts[1]) * _POINTS_IN[parts[2] or "in"] if parts else 0
        if not _WIDTHS[0] <= width <= _WIDTHS[1]:
            raise InputError(
                f"{shown(given)} is not allowed. Give from 1.5in to 20in, in in, cm, mm or pt"
            )
        return cls(round(width, 2))

    @property
    def height(self) -> float:
        """The height of the plot itself, without its axes and legend."""
        return round(min(0.55 * self.width, _TALLEST))

    def series(self, colours: Mapping[str, str], title: str | None) -> Series:
        """Tell the values of the column `series` apart, by colour, marker and dashes."""
        names = list(colours)
        room = self.width - _AXIS_WIDTH
        longest = min(max(map(len, names)) * LABEL_SIZE * LETTER_WIDTH, room - _MARKER_WIDTH)
        legend = alt.Legend(
            columns=max(1, int(room // (longest + _MARKER_WIDTH))),
            **style.fitted(names, room - _MARKER_WIDTH, LABEL_SIZE),
        )
        options: dict[str, Any] = {"title": title, "legend": legend if any(names) else None}
        shapes = list(itertools.islice(itertools.cycle(SHAPES), len(names)))
        at = f"indexof({style.as_expression(names)}, datum.series)"
        return Series(
            alt.Color("series:N", **options).scale(domain=names, range=list(colours.values())),
            alt.Shape("series:N", **options).scale(domain=names, range=shapes),
            alt.ExprRef(f"{list(DASHES)}[{at} % {len(DASHES)}]"),
        )

    def names_axis(self, names: Sequence[str]) -> alt.Axis:
        """Make a horizontal axis of names, which are slanted if they would touch."""
        needed = len(names) * (max(map(len, names)) + 1) * LABEL_SIZE * LETTER_WIDTH
        is_crowded = needed > self.width - _AXIS_WIDTH
        return alt.Axis(
            labelAngle=-40 if is_crowded else 0,
            labelOverlap=len(names) * LABEL_SIZE * 1.3 > self.width - _AXIS_WIDTH,
            **style.fitted(names, self.width / 3, LABEL_SIZE),
        )

    def finished(self, chart: Any, remark: str) -> Any:
        """Give the chart its size and its type. The remark stands under it in small print."""
        if remark:
            letters = int((self.width - _AXIS_WIDTH) / _REMARK_SIZE / LETTER_WIDTH)
            lines = textwrap.wrap(remark, letters)
            words = alt.Title(lines, orient="bottom", fontSize=_REMARK_SIZE, fontWeight="normal")
            chart = chart.properties(title=words)
        texts = {
            "labelFontSize": LABEL_SIZE,
            "titleFontSize": _TITLE_SIZE,
            "titleFontWeight": "normal",
            "labelLimit": 0,
            "titleLimit": 0,
        }
        lines_of_axes = {"gridColor": "#e6e6e6", "gridWidth": 0.5, "tickSize": 3}
        lines_of_axes |= {
            "domainColor": INK,
            "tickColor": INK,
            "domainWidth": 0.6,
            "tickWidth": 0.6,
        }
        legend = {"orient": "top", "offset": 6, "titlePadding": 2, "columnPadding": 8}
        legend |= {"symbolSize": 36, "symbolOpacity": 1, "gradientThickness": 7}
        return chart.properties(
            width=self.width,
            height=self.height,
            padding=2,
            autosize=alt.AutoSizeParams(type="fit-x", contains="padding"),
        ).configure(
            font=FONT, view={"stroke": None}, axis=texts | lines_of_axes, legend=texts | legend
        )


def image_of(figure: Figure, suffix: str) -> bytes:
    """Draw the figure as a file whose stated size is the one that it is meant to be printed at."""
    svg = vl_convert.vegalite_to_svg(spec_of(figure), allowed_base_urls=[])
    if suffix == ".pdf":
        return vl_convert.svg_to_pdf(svg)
    if suffix == ".png":
        return vl_convert.svg_to_png(svg, ppi=_PIXELS_PER_INCH)
    return re.sub(r' (width|height)="([0-9.]+)"', r' \1="\2pt"', svg, count=2).encode()
