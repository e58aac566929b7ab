"""Values as they are written in CSV, in TOML, on the command line and for a reader."""

import csv
import io
import json
import math
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from bfray.common.text import printable

_NO_MARGIN = 1e-6  # A margin under this part of its mean comes from rounding errors.


def to_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> object:
    if isinstance(value, list | tuple):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value


class Rounded(NamedTuple):
    """A mean and the half-width of its interval, as text with the same decimals."""

    mean: str
    margin: str  # empty if there is no interval, or if it has no width

    @property
    def after_mean(self) -> str:
        return f" ± {self.margin}" if self.margin else ""

    def __str__(self) -> str:
        return self.mean + self.after_mean


def rounded(mean: float, margin: float = math.nan, is_share: bool = False) -> Rounded:
    """Keep one digit of the margin, or two if it starts with 1 or 2. Round the mean as far.

    >>> rounded(-0.00031, 0.0012, is_share=True)
    Rounded(mean='−0.03%', margin='0.12%')
    >>> rounded(123456.7, 1234)
    Rounded(mean='123,500', margin='1,200')
    """
    if not math.isfinite(mean):
        return Rounded("–" if math.isnan(mean) else "∞" if mean > 0 else "−∞", "")
    unit = "%" if is_share else ""
    if is_share:
        mean = 100 * mean
        margin = 100 * margin
    if not math.isfinite(margin) or margin <= _NO_MARGIN * max(abs(mean), _NO_MARGIN):
        decimals = max(0, _decimals_for(mean, 3)) if abs(mean) > _NO_MARGIN**2 else 0
        return Rounded(_fixed(mean, decimals) + unit, "")
    digits = 2 if f"{margin:.1e}"[0] in "12" else 1
    decimals = _decimals_for(margin, digits)
    return Rounded(_fixed(mean, decimals) + unit, _fixed(margin, decimals) + unit)


def _decimals_for(value: float, digits: int) -> int:
    """Count the decimals that show so many significant digits. The count may be negative."""
    exponent = int(f"{value:.{digits - 1}e}".partition("e")[2])
    return digits - 1 - exponent


def _fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals):z,.{max(decimals, 0)}f}".replace("-", "−")


def toml_value(value: object) -> str:
    """JSON's texts, numbers and lists are TOML's too, once nothing unprintable is left."""
    text = json.dumps(value, ensure_ascii=False)
    return re.sub(
        r"[^ -~]", lambda c: c[0] if printable(c[0]) == c[0] else f"\\u{ord(c[0]):04x}", text
    )


def read_value(text: str) -> object:
    """Read a TOML value. The shell eats quotes, so bare words and lists of them are text."""
    try:
        return tomllib.loads(f"value = {text}", parse_float=Decimal)["value"]
    except tomllib.TOMLDecodeError:
        if text.startswith("[") and text.endswith("]") and "[" not in text[1:]:
            return [read_value(item.strip()) for item in text[1:-1].split(",")]
        return text
