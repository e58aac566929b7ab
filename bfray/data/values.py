"""A column of text into numbers. Whatever could be read in two ways is an error."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from bfray.common.errors import InputError, unknown
from bfray.common.numbers import shown

_BOOLEANS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_PERCENT = re.compile(r"%|per ?cent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
_GROUPED = r"^[+-]?[1-9]\d{0,2}(?:[.,]\d{3})+$"  # 1,234 or 1.234


@dataclass(frozen=True)
class Column:
    name: str
    cells: pl.Series
    rows: pl.Series

    def refuse(self, is_wrong: pl.Series, cause_and_fix: str) -> None:
        """Raise for the first wrong cell, if there is one."""
        if len(wrong := is_wrong.arg_true()):
            others = f" ({len(wrong) - 1:,} more rows are like it)" if len(wrong) > 1 else ""
            raise InputError(
                f"row {self.rows[wrong[0]]}, column {self.name!r}: "
                f"{shown(self.cells[wrong[0]])} {cause_and_fix}{others}"
            )


def read_counts(column: Column, decimal: str | None) -> pl.Series:
    text = _without_spacing(column.cells)
    is_grouped = text.str.contains(_GROUPED)
    if decimal:
        _check_marks(column, text, decimal)
        text = _with_point(text, decimal)
    else:
        # Counts are whole, so 1.234 has thousands, unless the column is written to three places.
        if text.str.contains(r"[.,]\d{3}$").all():
            column.refuse(is_grouped, 'has either thousands or decimals. Set decimal = "." or ","')
        ungrouped = text.str.replace_all("[.,]", "")
        text = ungrouped.zip_with(is_grouped, text.str.replace(",", ".", literal=True))
    counts = _numbers(column, text)
    column.refuse(
        (counts < 0) | (counts != counts.floor()), "is not a count. Use whole numbers, 0 or more"
    )
    return counts


def read_rewards(
    column: Column, scale: tuple[float, float] | None, decimal: str | None, delimiter: str | None
) -> pl.Series:
    """Numbers, percentages or true/false, brought from `scale` to [0, 1]."""
    low, high = scale or (0, 1)
    might_have_thousands = max(-low, high) >= 1000
    numbers = column.cells.cast(pl.Float64, strict=False)
    if numbers.has_nulls() or not numbers.is_finite().all() or might_have_thousands or decimal:
        text = _without_spacing(column.cells).str.to_lowercase().replace(_BOOLEANS)
        mark = decimal or _decimal_mark(column, text, might_have_thousands, delimiter)
        if decimal:
            _check_marks(column, text, decimal)
        # As an exponent, 7% gives exactly the float that 0.07 does.
        numbers = _numbers(column, _with_point(text, mark).str.replace("%$", "e-2"))
        if (is_percent := text.str.ends_with("%")).any():
            column.refuse(~is_percent & (numbers != 0), "lacks the % that other rows have. Add it")
            if scale:
                column.refuse(is_percent, "is a percentage, which needs no scale. Remove scale")
    if not scale and _PERCENT.search(column.name) and not column.cells.str.ends_with("%").any():
        column.refuse(
            (numbers > 0) & (numbers < 1),
            "could be a percentage or a fraction. Set scale = [0, 100] or [0, 1]",
        )
    fix = "Widen scale" if scale else "Set scale = [lowest, highest], such as [1, 5] or [0, 100]"
    column.refuse((numbers < low) | (numbers > high), f"is outside {low:g} to {high:g}. {fix}")
    return pl.Series((numbers.to_numpy() - low) / (high - low) + 0.0)


def read_successes(column: Column, labels: Sequence[str], notes: list[str]) -> pl.Series:
    """1 where the cell is one of `labels`, and 0 elsewhere."""
    seen = column.cells.unique(maintain_order=True).to_list()
    for label in labels:
        if _label_key(label) not in map(_label_key, seen):
            error = unknown("success label", label, seen)
            raise InputError(f"column {column.name!r}: {error}")
    wanted = {_label_key(label) for label in labels}
    failures = [cell for cell in seen if _label_key(cell) not in wanted]
    lookalikes = [cell for cell in failures if _label_key(cell.rstrip(".!")) in wanted]
    column.refuse(
        column.cells.is_in(lookalikes), "is nearly the success label. List it in success = [...]"
    )
    if len(failures) > 1:
        notes.append(f"{len(failures):,} labels count as failures: {shown(failures)}")
    return (~column.cells.is_in(failures)).cast(pl.Float64)


def is_marked_missing(cells: pl.Series, markers: Sequence[str]) -> pl.Series:
    """A marker that is a number also matches its other spellings: -1 is -1.0."""
    numbers = pl.Series(markers, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    is_marked = cells.is_in(markers)
    if len(numbers):
        values = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        is_marked |= values.is_in(numbers.to_list()).fill_null(False)
    return is_marked


def _check_marks(column: Column, text: pl.Series, decimal: str) -> None:
    """The other mark may only set off thousands."""
    other = "," if decimal == "." else r"\."
    is_grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}(?:{other}\d{{3}})+(?:\D|$)")
    cause = f'does not fit decimal = "{decimal}". Mend either'
    column.refuse(text.str.contains(other) & ~is_grouped, cause)


def _label_key(label: str) -> str | float:
    text = label.strip().lower()
    try:
        return float(_BOOLEANS.get(text, text).replace(",", ".")) if text != "nan" else text
    except ValueError:
        return text


def _decimal_mark(
    column: Column, text: pl.Series, might_have_thousands: bool, delimiter: str | None
) -> str:
    has_comma, has_point = (text.str.contains(mark, literal=True) for mark in ",.")
    if has_comma.any() and has_point.any():
        rarer = has_comma if has_comma.sum() <= has_point.sum() else has_point
        column.refuse(rarer, 'is in a column with both "," and ".". Set decimal = "." or ","')
    is_marked = has_comma | has_point
    is_doubtful = has_comma.any() or delimiter not in (",", None)
    if might_have_thousands and is_doubtful and text.filter(is_marked).str.contains(_GROUPED).all():
        column.refuse(is_marked, 'has either thousands or decimals. Set decimal = "." or ","')
    return "," if has_comma.any() else "."


def _without_spacing(cells: pl.Series) -> pl.Series:
    """Without the spaces and apostrophes that set off thousands or a percent sign."""
    text = cells.str.replace(r"\s+%$", "%").str.replace("−", "-", literal=True)
    is_spaced = text.str.contains(r"^[+-]?\d{1,3}(?:[\s'’]\d{3})+(?:[.,]\d+)?$")
    return (
        text.str.replace_all(r"[\s'’]", "").zip_with(is_spaced, text) if is_spaced.any() else text
    )


def _with_point(text: pl.Series, decimal: str) -> pl.Series:
    thousands = "," if decimal == "." else "."
    return text.str.replace_all(thousands, "", literal=True).str.replace(decimal, ".", literal=True)


def _numbers(column: Column, text: pl.Series) -> pl.Series:
    numbers = text.cast(pl.Float64, strict=False)
    column.refuse(
        ~numbers.is_finite().fill_null(False),
        "is not a number. If it marks a missing value, list it in missing = [...]; "
        'if the column holds labels, set success = "..."',
    )
    return numbers
