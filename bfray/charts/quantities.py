"""What a chart measures. Its axis and its tooltip are made from one entry, so that they agree."""

from typing import Any, NamedTuple

import altair as alt

from bfray.common.text import cut, printable

# 1.2M for large numbers, but 0.05 and not 50m for small ones.
_TICKS = "abs(datum.value) >= 1000 ? format(datum.value, '~s') : format(datum.value, '~g')"

# Vega-Lite pastes titles into expressions, where these would end the text early.
_LOOKALIKES = str.maketrans({"\\": "∖", '"': "”"})


class Quantity(NamedTuple):
    title: str
    is_share: bool = False
    is_count: bool = False

    @property
    def labels(self) -> dict[str, Any]:
        """The options that write its numbers on an axis or a legend."""
        return {"format": ".4~p"} if self.is_share else {"labelExpr": _TICKS}

    def axis(self, **options: Any) -> alt.Axis:
        ticks = len(options["values"]) if "values" in options else options.pop("tickCount", 5)
        return alt.Axis(tickCount=ticks, **self.labels, **options)

    def x(self, column: str, **axis: Any) -> alt.X:
        return alt.X(f"{column}:Q", title=self.title, axis=self.axis(**axis))

    def y(self, column: str, **axis: Any) -> alt.Y:
        return alt.Y(f"{column}:Q", title=self.title, axis=self.axis(**axis))

    def with_interval(self, prefix: str = "") -> dict[str, "Quantity"]:
        """Name the columns of a mean and of its interval, for a tooltip."""
        return {
            f"{prefix}mean": self,
            f"{prefix}low": self._replace(title=f"{self.title}, interval from"),
            f"{prefix}high": self._replace(title=f"{self.title}, interval to"),
        }


def as_title(text: str, width: int = 48) -> str:
    """Make a user's text fit to be the title of an axis, a legend or a tooltip's line."""
    return cut(printable(text).translate(_LOOKALIKES), width)


def tooltip(**columns: str | Quantity) -> list[alt.Tooltip]:
    """Show these columns. One of text is given by its title, and one of numbers as a quantity."""
    return [_line(column, meaning) for column, meaning in columns.items()]


def _line(column: str, meaning: str | Quantity) -> alt.Tooltip:
    if isinstance(meaning, str):
        return alt.Tooltip(f"{column}:N", title=meaning)
    digits = "," if meaning.is_count else ".3~p" if meaning.is_share else ",.4~r"
    return alt.Tooltip(f"{column}:Q", title=meaning.title, format=digits)
