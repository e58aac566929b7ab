"""A column of numbers, or of dates as people write them, into an order."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import replace
from datetime import date

import polars as pl

from bfray.common.errors import Caution
from bfray.data.options import DateOrder
from bfray.data.values import Column, rough_numbers, settled_mark

# How each month's name starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|ene|gen", "fe[bv]", "mar|mrz|maa|mrt|maer", "a[pvb]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ck]t|ott|out", "nov", "de[cz]|dic"),
)
_CLOCK = (
    r"(?i)^(?<day>.*?)(?:^|[\sT,_]+)(?:at\s+)?(?<hour>\d{1,2})"
    r"(?::(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?\s*(?:(?<half>[ap])\.?m\.?)?"
    r"|\s*(?<bare_half>[ap])\.?m\.?)"
    r"\s*(?<zone>[a-z]{1,5})?\s*(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?(?:\s+[a-z]+)?$"
)
# Hours ahead of UTC, for the names that tell summer time from winter time.
_ZONES = {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_COUNTED = r"(?i)^(day|week|wk|w|month|quarter|q|year|period|hour|round|wave|step|t)[\s_-]*(\d+)$"
_DAY, _MONTH, _YEAR = r"(?:0?[1-9]|[12]\d|3[01])", "(?:0?[1-9]|1[0-2])", r"(?:19|20)\d\d"
# Dates that would pass for numbers, and sort wrongly as such: 03.2026, 2026.3, 032026, 31122025.
_NUMBER_LIKE = (
    rf"^({_MONTH})\.?({_YEAR})$",
    rf"^({_YEAR})\.({_MONTH})$",
    rf"^({_DAY})(0[1-9]|[12]\d|3[01])({_YEAR})$",
)
_MAY_BE_DATES = rf"^(?:{_DAY}\.(?:0[1-9]|1[0-2])|[0-3]\d[0-3]\d\d\d)$"  # 28.02 and 280226
_MONTH_WORDS = set(unicodedata.normalize("NFKD", "m month 年 月 년 월").split())
_NOT_A_TIME = "is not a number or a full date. Write it like 2026-03-01, or list it in missing"
_DAY_MICROSECONDS = 86_400 * 10**6


def time_order(
    column: Column, dates: DateOrder | None = None, notes: list[str] | None = None
) -> pl.Series:
    """Each row's place among the column's distinct times: 0 for the earliest, then 1, and so on.

    `dates` says how to read 01/02/2026, for a column that does not settle it.
    """
    said = [] if notes is None else notes
    return column.by_value(lambda part: _moments(part, dates, said).rank("dense") - 1)


def _moments(column: Column, dates: DateOrder | None, notes: list[str]) -> pl.Series:
    text = column.cells
    for shape in _NUMBER_LIKE:
        if _all_match(text, shape):
            parted = text.str.replace(shape, "${1}/${2}/${3}").str.strip_chars_end("/")
            return _dated(replace(column, cells=parted), dates, notes)
    if _all_match(text, _MAY_BE_DATES) and text.str.contains(r"^0|\.").any():
        notes.append(
            Caution(
                f"{text[0]!r} in {column.name!r} is read as a number. "
                "If these are dates, write them like 2026-03-01"
            )
        )
    if not (whole := text.cast(pl.Int64, strict=False)).has_nulls():
        return whole
    mark = column.style.decimal or settled_mark(text) or column.style.usual_mark
    numbers = rough_numbers(text, mark)
    is_number = numbers.is_finite().fill_null(False) & ~text.str.contains(r"\.\d\d?\.")
    if 2 * is_number.sum() > len(text):
        column.refuse(~is_number, "is not a number, as other rows are. Mend it")
        return numbers
    if text.head(1).str.contains(_COUNTED).all():
        word, number = text.str.to_lowercase().str.extract_groups(_COUNTED).struct.unnest()
        column.refuse((word != word[0]).fill_null(True), "is unlike the first row. Mend it")
        return number.cast(pl.Float64)
    for shape in "%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f":
        with suppress(pl.exceptions.PolarsError):  # what programs write, at a tenth of the cost
            text.head(1).str.to_datetime(shape)
            return text.str.to_datetime(shape, time_unit="ns", cache=False)
    return _dated(column, dates, notes)


def _all_match(text: pl.Series, shape: str) -> bool:
    return text.head(100).str.contains(shape).all() and text.str.contains(shape).all()


def _dated(column: Column, dates: DateOrder | None, notes: list[str]) -> pl.Series:
    days, clock = _split_clock(column)
    written = days.unique().to_list()
    if written == [""]:
        return clock
    orders = [dates] if dates else ["day-first", "month-first", "year-first"]
    readings = {order: [_day(text, order) for text in written] for order in orders}
    valid = {order: read for order, read in readings.items() if all(read)}
    if not valid:
        best = min(readings, key=lambda order: readings[order].count(0))
        bad = [text for text, day in zip(written, readings[best], strict=True) if not day]
        fits_another = any(_day(bad[0], order) for order in ("day-first", "month-first"))
        cause = f"is not {best}, as the other dates are read. Mend it, or set dates"
        column.refuse(days.is_in(bad), cause if fits_another else _NOT_A_TIME)
    spans = {order: max(read) - min(read) for order, read in valid.items()}
    if len(valid) > 1 and spans.get("year-first", 0) > min(spans.values()):
        del valid["year-first"]  # 13/03/26 to 02/04/26 is hardly eleven years
    first, *others = (
        days.replace_strict(written, read, return_dtype=pl.Int64) * _DAY_MICROSECONDS + clock
        for read in valid.values()
    )
    for order, other in zip(list(valid)[1:], others, strict=True):
        if (is_doubtful := first != other).any():
            both = f'"{next(iter(valid))}" or "{order}"'
            if not first.rank("dense").equals(other.rank("dense")):
                column.refuse(is_doubtful, f"can be read in two ways. Set dates = {both}")
            notes.append(f"{column.name!r} may have dates = {both}; their order is the same")
    return first


def _split_clock(column: Column) -> tuple[pl.Series, pl.Series]:
    """Each cell's day as text, and the microseconds since its midnight in UTC."""
    starts = column.cells.str.replace(r"\s+(?:-|–|—|to)\s+.*\d.*$", "")  # of ranges
    starts = starts.str.replace(r"\s*\(\D*\)", "")  # a weekday or a zone's long name
    starts = starts.str.replace(r"\b([ap])\.\sm\.", "${1}m")
    for mark, words in ("am", "오전|午前|上午"), ("pm", "오후|午後|下午"):
        starts = starts.str.replace(rf"(?:{words})\s*([\d:]+)", f" ${{1}} {mark}")
    starts = starts.str.replace(r"^(.* )(\d\d:\d\d.*) (\d{4})$", "${1}${3} ${2}")  # the year last
    starts = starts.str.replace(r"(/\d{4}):", "${1} ")  # as web servers log it
    parts = starts.str.extract_groups(_CLOCK).struct.unnest()

    def number(name: str) -> pl.Expr:
        return pl.col(name).str.replace(",", ".").cast(pl.Float64, strict=False).fill_null(0)

    half = pl.coalesce("half", "bare_half").str.to_lowercase()
    hour = (number("hour") % 12 + 12 * (half == "p").cast(int)).fill_null(number("hour"))
    ahead = pl.col("sign").replace_strict({"+": 1, "-": -1}, default=None) * (
        number("hours") + number("minutes") / 60
    )
    ahead = ahead.fill_null(pl.col("zone").replace_strict(_ZONES, default=0))
    seconds = 3600 * (hour - ahead) + 60 * number("minute") + number("second")
    is_wrong = (number("hour") > 24) | (number("minute") > 59) | (number("second") >= 61)
    column.refuse(parts.select(is_wrong).to_series(), _NOT_A_TIME)
    clock = parts.select((seconds * 1e6).round().cast(pl.Int64)).to_series()
    return parts["day"].fill_null(starts), clock


def _day(text: str, order: str) -> int:
    """The day's number, or 0 if the text is no date in that order."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).lower()
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    numbers, words = re.findall(r"\d+", text), re.findall("[a-z]+", text)
    months = [m for w in words for m, start in enumerate(_MONTHS, 1) if re.match(start, w)]
    numbers.sort(key=lambda number: len(number) != 4)  # the year first
    try:
        if months:  # the last, since "martes" is a weekday
            if re.fullmatch(r"[a-z]+(-| ?['’])\d\d", text):  # Mar-26 is a spreadsheet's month
                return _ordinal(numbers[0], months[-1], 1)
            is_year_first = len(numbers[0]) == 4 or (order == "year-first" and len(numbers) > 1)
            year, day = (*numbers, "1")[:2] if is_year_first else numbers[::-1]
            return _ordinal(year, months[-1], day) if len(numbers) < 3 else 0
        if len(numbers) == 2 and len(numbers[0]) == 4 and words:
            if words in (["q"], ["quarter"]):
                return _ordinal(numbers[0], 3 * int(numbers[1]) - 2, 1)
            if words in (["w"], ["wk"], ["week"], ["kw"]):
                return date.fromisocalendar(int(numbers[0]), int(numbers[1]), 1).toordinal()
        if len(numbers) == 2 and set(re.findall(r"[^\W\d_]+", text)) - _MONTH_WORDS:
            return 0  # a month in another language: its day must not be taken for the month
        return _numeric_day(re.findall(r"\d+", text), order)
    except (ValueError, IndexError, OverflowError):
        return 0


def _numeric_day(numbers: list[str], order: str) -> int:
    if len(numbers) == 2:
        month, year = sorted(numbers, key=len)
        return _ordinal(year, month, 1) if len(year) == 4 else 0
    first, second, third = numbers
    if len(first) == 4 or (order == "year-first" and len(third) < 4):
        return _ordinal(first, second, third)
    if order == "year-first":
        return 0
    return _ordinal(third, *((second, first) if order == "day-first" else (first, second)))


def _ordinal(year: str, month: str | int, day: str | int) -> int:
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return date(century + int(year), int(month), int(day)).toordinal()
