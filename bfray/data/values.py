"""A column of text into numbers. Whatever could be read in two ways is an error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bfray.common.errors import InputError
from bfray.common.limits import MAX_WEIGHT
from bfray.common.numbers import shown

BOOLEANS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_GROUPED = r"^[+-]?[1-9]\d{0,2}(?:[.,]\d{3})+$"  # 1,234 or 1.234
_TWO_WAYS = 'has either thousands or decimals. Set decimal = "." or ","'
# With a point for decimals, these are 0.123 or 1234.567, 1.5, 1,234.567 and 1,250,100.
_SETTLES = {
    mark: rf"^[+-]?(?:(?:0?|\d{{4,}})[{mark}]\d+|\d+[{mark}](?:\d\d?|\d{{4,}})"
    rf"|[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})*[{other}]\d{{3}}[{mark}]\d+"
    rf"|[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})+[{other}]\d{{3}})%?$"
    for mark, other in ((".", ","), (",", "."))
}


@dataclass(frozen=True)
class Style:
    """What is known of how a file writes its numbers."""

    decimal: str | None = None  # as the user stated it
    elsewhere: str | None = None  # the decimal mark that the file's other columns settle
    delimiter: str | None = None

    @property
    def usual_mark(self) -> str:
        return "," if self.delimiter == ";" else "."


@dataclass(frozen=True)
class Column:
    name: str  # as the file has it
    cells: pl.Series  # trimmed text
    rows: pl.Series  # each cell's row in the file
    style: Style = Style()
    repeats: pl.Series | None = None  # how many rows each cell stands for, if not one
    may_hold_labels: bool = False

    def refuse(self, is_wrong: pl.Series, cause_and_fix: str) -> None:
        """Raise for the first wrong cell, if there is one."""
        if len(wrong := is_wrong.arg_true()):
            count = len(wrong) if self.repeats is None else int(self.repeats[wrong].sum())
            others = f" ({count - 1:,} more rows are like it)" if count > 1 else ""
            raise InputError(
                f"row {self.rows[wrong[0]]}, column {self.name!r}: "
                f"{shown(self.cells[wrong[0]])} {cause_and_fix}{others}"
            )

    def filter(self, is_kept: pl.Series) -> "Column":
        return replace(self, cells=self.cells.filter(is_kept), rows=self.rows.filter(is_kept))

    def by_value(self, read: Callable[["Column"], pl.Series]) -> pl.Series:
        """Do as `read(self)` does, but read each distinct text only once."""
        if 2 * self.cells.approx_n_unique() > len(self.cells):  # type: ignore[operator]
            return read(self)
        firsts = self.cells.arg_unique()
        texts = self.cells[firsts]
        part = replace(
            self, cells=texts, rows=self.rows[firsts], repeats=self.cells.unique_counts()
        )
        return read(part).gather(places(self.cells, texts))


def places(cells: pl.Series, texts: pl.Series) -> pl.Series:
    """Say where each cell stands in `texts`, which are distinct."""
    return cells.cast(pl.Enum(texts)).to_physical()


def read_counts(trials: Column, successes: Column) -> tuple[pl.Series, pl.Series]:
    """Trials are whole. Successes need not be, since platforms share a sale among ads."""
    tried_text = _without_spacing(trials.cells)
    won_text = _without_spacing(successes.cells)
    mark = trials.style.decimal or settled_mark(tried_text)
    if not mark and tried_text.str.contains(r"[.,]\d{3}$").all():  # else 1.234 has thousands
        mark = settled_mark(won_text) or trials.style.elsewhere
        if not mark and not _too_many_successes(won_text, tried_text):
            trials.refuse(tried_text.str.contains(_GROUPED), _TWO_WAYS)
    tried = _counts(trials, tried_text, mark)
    trials.refuse(tried != tried.floor(), "is not a count. Use whole numbers, 0 or more")
    mark = trials.style.decimal or settled_mark(won_text)
    if not mark and (is_grouped := won_text.str.contains(_GROUPED)).any():
        sign = "," if "," in won_text.filter(is_grouped)[0] else "."
        if (tried_text.str.contains(_GROUPED) & tried_text.str.contains(sign, literal=True)).any():
            mark = (
                sign if tried.equals(rough_numbers(tried_text, sign), check_names=False) else None
            )
        elif trials.style.elsewhere == sign or _too_many_successes(won_text, tried):
            mark = sign
        elif tried_text.str.contains(_GROUPED).any() and (tried >= 1000).any():
            mark = sign  # the other one sets off the trials' thousands
        elif not trials.style.elsewhere and (
            sign == trials.style.usual_mark
            or (sign == "." and tried_text.str.contains(r"\d{4}").any())
        ):
            successes.refuse(is_grouped, _TWO_WAYS)
    return tried, _counts(successes, won_text, mark)


def read_numbers(column: Column, has_scale: bool, might_have_thousands: bool) -> pl.Series:
    """Read numbers, true and false or, unless they are to be scaled, percentages."""
    numbers = column.cells.cast(pl.Float64, strict=False)
    is_plain = not numbers.has_nulls() and numbers.is_finite().all()
    if is_plain and not might_have_thousands and not column.style.decimal:
        return numbers
    return column.by_value(lambda part: _formatted_numbers(part, has_scale, might_have_thousands))


def read_weight_cells(column: Column) -> pl.Series:
    """Read numbers of 0 or more, and give null for an empty cell."""
    is_empty = column.cells == ""
    weights = read_numbers(replace(column, cells=column.cells.replace("", "0")), False, False)
    is_weight = weights.is_between(0, MAX_WEIGHT)
    column.refuse(~is_weight, f"is not a weight. Use numbers from 0 to {MAX_WEIGHT:,.0f}")
    return weights.clone().set(is_empty, None)


def rough_numbers(cells: pl.Series, decimal: str | None = None) -> pl.Series:
    """Give null for what is no number. With no `decimal`, 1,234 and 1.234 both have thousands."""
    text = _without_spacing(cells).str.strip_chars_end("%")
    return _unmarked(text, decimal).cast(pl.Float64, strict=False)


def settled_mark(text: pl.Series) -> str | None:
    """Find the decimal mark, if some numbers can be read in one way only, and they agree."""
    marks = [mark for mark, shape in _SETTLES.items() if text.str.contains(shape).any()]
    return marks[0] if len(marks) == 1 else None


def is_marked_missing(cells: pl.Series, markers: Sequence[str]) -> pl.Series:
    """A marker that is a number also matches its other spellings: -1 is -1.0."""
    numbers = pl.Series(markers, dtype=pl.String).cast(pl.Float64, strict=False).drop_nulls()
    is_marked = cells.is_in(markers)
    if len(numbers):
        values = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        is_marked |= values.is_in(numbers.to_list()).fill_null(False)
    return is_marked


def _formatted_numbers(column: Column, has_scale: bool, might_have_thousands: bool) -> pl.Series:
    text = _without_spacing(column.cells).str.to_lowercase().replace(BOOLEANS)
    if mark := column.style.decimal or (might_have_thousands and settled_mark(text)):
        _check_marks(column, text, mark)
    else:
        mark = _decimal_mark(column, text, might_have_thousands)
    # As an exponent, 7% gives exactly the float that 0.07 does.
    numbers = _numbers(column, _with_point(text, mark).str.replace("%$", "e-2"))
    if (is_percent := text.str.ends_with("%")).any():
        column.refuse(~is_percent & (numbers != 0), "lacks the % that other rows have. Add it")
        if has_scale:
            column.refuse(
                is_percent,
                "is a percentage, which is read as a fraction. Remove scale, or use limits up to 1",
            )
    return numbers


def _counts(column: Column, text: pl.Series, decimal: str | None) -> pl.Series:
    if decimal:
        _check_marks(column, text, decimal)
    counts = _numbers(column, _unmarked(text, decimal))
    column.refuse(counts < 0, "is not a count. Use numbers that are 0 or more")
    return counts


def _too_many_successes(successes: pl.Series, trials: pl.Series) -> bool:
    """Say whether successes would be too many if only their marks set off thousands."""
    tried = trials.cast(pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
    return rough_numbers(successes).sum() > tried.sum()


def _unmarked(text: pl.Series, decimal: str | None) -> pl.Series:
    if decimal:
        return _with_point(text, decimal)
    ungrouped = text.str.replace_all("[.,]", "")
    pointed = text.str.replace(",", ".", literal=True)
    return ungrouped.zip_with(text.str.contains(_GROUPED), pointed)


def _check_marks(column: Column, text: pl.Series, decimal: str) -> None:
    """The other mark may only set off thousands."""
    other = "," if decimal == "." else r"\."
    is_grouped = text.str.contains(
        rf"^[+-]?[1-9]\d{{0,2}}(?:{other}\d{{2,3}})*{other}\d{{3}}(?:\D|$)"
    )
    cause = f'does not fit decimal = "{decimal}". Mend either'
    column.refuse(text.str.contains(other) & ~is_grouped, cause)


def _decimal_mark(column: Column, text: pl.Series, might_have_thousands: bool) -> str:
    has_comma, has_point = (text.str.contains(mark, literal=True) for mark in ",.")
    if has_comma.any() and has_point.any():
        rarer = has_comma if has_comma.sum() <= has_point.sum() else has_point
        column.refuse(rarer, 'is in a column with both "," and ".". Set decimal = "." or ","')
    is_marked = has_comma | has_point
    is_doubtful = has_comma.any() or column.style.delimiter not in (",", None)
    if might_have_thousands and is_doubtful and text.filter(is_marked).str.contains(_GROUPED).all():
        if column.style.elsewhere:
            return column.style.elsewhere
        column.refuse(is_marked, _TWO_WAYS)
    return "," if has_comma.any() else "."


def _without_spacing(cells: pl.Series) -> pl.Series:
    """Remove the spaces and apostrophes that set off thousands or a percent sign."""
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
    fix = "If it marks a missing value, list it in missing = [...]"
    if column.may_hold_labels:
        fix += '; if the column holds labels, set success = "..."'
    column.refuse(~numbers.is_finite().fill_null(False), f"is not a number. {fix}")
    return numbers
