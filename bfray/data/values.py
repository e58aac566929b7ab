"""A column of text into numbers. Whatever could be read in two ways is an error."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bfray.common.errors import Caution, InputError, unknown
from bfray.common.numbers import shown

_BOOLEANS = {"true": "1", "yes": "1", "false": "0", "no": "0"}
_PERCENT = re.compile(r"%|per ?cent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
_RATE = re.compile(
    r"(?<![a-z])(ctr|cvr|cr|vtr|ctor|rate|ratio|taux|tasa|taxa|tasso)(?![a-z])"
    r"|(rate|ctr|cvr|quote)$|through|率|(?-i:CTR|CVR|Rate(?![a-z]))",
    re.IGNORECASE,
)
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

    def refuse(self, is_wrong: pl.Series, cause_and_fix: str) -> None:
        """Raise for the first wrong cell, if there is one."""
        if len(wrong := is_wrong.arg_true()):
            count = len(wrong) if self.repeats is None else int(self.repeats[wrong].sum())
            others = f" ({count - 1:,} more rows are like it)" if count > 1 else ""
            raise InputError(
                f"row {self.rows[wrong[0]]}, column {self.name!r}: "
                f"{shown(self.cells[wrong[0]])} {cause_and_fix}{others}"
            )

    def by_value(self, read: Callable[["Column"], pl.Series]) -> pl.Series:
        """The same as `read(self)`, but reading each distinct text once."""
        if 2 * self.cells.approx_n_unique() > len(self.cells):  # type: ignore[operator]
            return read(self)
        firsts = self.cells.arg_unique()
        texts = self.cells[firsts]
        part = replace(
            self, cells=texts, rows=self.rows[firsts], repeats=self.cells.unique_counts()
        )
        return read(part).gather(places(self.cells, texts))


def places(cells: pl.Series, texts: pl.Series) -> pl.Series:
    """Where each cell stands in `texts`, which are distinct."""
    return cells.cast(pl.Enum(texts)).to_physical()


def read_counts(trials: Column, successes: Column) -> tuple[pl.Series, pl.Series]:
    """Trials are whole. Successes need not be, since platforms share a sale among ads."""
    tried_text, won_text = _without_spacing(trials.cells), _without_spacing(successes.cells)
    mark = trials.style.decimal or settled_mark(tried_text)
    if not mark and tried_text.str.contains(r"[.,]\d{3}$").all():  # else 1.234 has thousands
        mark = settled_mark(won_text) or trials.style.elsewhere
        if not mark and not _exceeds(won_text, tried_text):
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
        elif trials.style.elsewhere == sign or _exceeds(won_text, tried):
            mark = sign
        elif tried_text.str.contains(_GROUPED).any() and (tried >= 1000).any():
            mark = sign  # the other one sets off the trials' thousands
        elif not trials.style.elsewhere and (
            sign == trials.style.usual_mark
            or (sign == "." and tried_text.str.contains(r"\d{4}").any())
        ):
            successes.refuse(is_grouped, _TWO_WAYS)
    return tried, _counts(successes, won_text, mark)


def read_rewards(column: Column, scale: tuple[float, float] | None, notes: list[str]) -> pl.Series:
    """Numbers, percentages or true/false, brought from `scale` to [0, 1]."""
    low, high = scale or (0, 1)
    might_have_thousands = max(-low, high) >= 1000
    numbers = column.cells.cast(pl.Float64, strict=False)
    is_plain = not numbers.has_nulls() and numbers.is_finite().all()
    if not is_plain or might_have_thousands or column.style.decimal:
        numbers = column.by_value(lambda part: _written(part, bool(scale), might_have_thousands))
    is_fraction = (numbers > 0) & (numbers < 1)
    if not scale and is_fraction.any() and not column.cells.str.ends_with("%").any():
        doubt = "could be a percentage or a fraction. Set scale = [0, 100] or [0, 1]"
        if _PERCENT.search(column.name):
            column.refuse(is_fraction, doubt)
        if _RATE.search(column.name):
            value = numbers.filter(is_fraction)[0]
            reading = f"{value:g} in {column.name!r} is read as {100 * value:g}%"
            notes.append(Caution(f"{reading}, but {doubt}"))
    fix = "Widen scale" if scale else "Set scale = [lowest, highest], such as [1, 5] or [0, 100]"
    column.refuse((numbers < low) | (numbers > high), f"is outside {low:g} to {high:g}. {fix}")
    return pl.Series((numbers.to_numpy() - low) / (high - low) + 0.0)


def is_rate(title: str) -> bool:
    return bool(_PERCENT.search(title) or _RATE.search(title))


def rough_numbers(cells: pl.Series, decimal: str | None = None) -> pl.Series:
    """Null for what is no number. With no `decimal`, 1,234 and 1.234 both have thousands."""
    text = _without_spacing(cells).str.strip_chars_end("%")
    return _unmarked(text, decimal).cast(pl.Float64, strict=False)


def settled_mark(text: pl.Series) -> str | None:
    """The decimal mark, if some numbers can be read in one way only, and they agree."""
    marks = [mark for mark, shape in _SETTLES.items() if text.str.contains(shape).any()]
    return marks[0] if len(marks) == 1 else None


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


def _written(column: Column, has_scale: bool, might_have_thousands: bool) -> pl.Series:
    text = _without_spacing(column.cells).str.to_lowercase().replace(_BOOLEANS)
    if mark := column.style.decimal or (might_have_thousands and settled_mark(text)):
        _check_marks(column, text, mark)
    else:
        mark = _decimal_mark(column, text, might_have_thousands)
    # As an exponent, 7% gives exactly the float that 0.07 does.
    numbers = _numbers(column, _with_point(text, mark).str.replace("%$", "e-2"))
    if (is_percent := text.str.ends_with("%")).any():
        column.refuse(~is_percent & (numbers != 0), "lacks the % that other rows have. Add it")
        if has_scale:
            column.refuse(is_percent, "is a percentage, which needs no scale. Remove scale")
    return numbers


def _counts(column: Column, text: pl.Series, decimal: str | None) -> pl.Series:
    if decimal:
        _check_marks(column, text, decimal)
    counts = _numbers(column, _unmarked(text, decimal))
    column.refuse(counts < 0, "is not a count. Use numbers that are 0 or more")
    return counts


def _exceeds(successes: pl.Series, trials: pl.Series) -> bool:
    """Whether there are too many successes, if their marks set off thousands and trials' do not."""
    tried = trials.cast(pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
    return rough_numbers(successes).sum() > tried.sum()


def _unmarked(text: pl.Series, decimal: str | None) -> pl.Series:
    if decimal:
        return _with_point(text, decimal)
    ungrouped, pointed = text.str.replace_all("[.,]", ""), text.str.replace(",", ".", literal=True)
    return ungrouped.zip_with(text.str.contains(_GROUPED), pointed)


def _check_marks(column: Column, text: pl.Series, decimal: str) -> None:
    """The other mark may only set off thousands."""
    other = "," if decimal == "." else r"\."
    is_grouped = text.str.contains(
        rf"^[+-]?[1-9]\d{{0,2}}(?:{other}\d{{2,3}})*{other}\d{{3}}(?:\D|$)"
    )
    cause = f'does not fit decimal = "{decimal}". Mend either'
    column.refuse(text.str.contains(other) & ~is_grouped, cause)


def _label_key(label: str) -> str | float:
    text = label.strip().lower()
    try:
        return float(_BOOLEANS.get(text, text).replace(",", ".")) if text != "nan" else text
    except ValueError:
        return text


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
