"""Columns of numbers, or of dates and times as people write them, into moments."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime

import numpy as np
import polars as pl

from bfray.common.errors import Caution, InputError
from bfray.data.cells import Cells
from bfray.data.clocks import NOT_A_TIME, split_clock
from bfray.data.dates import day_numbers
from bfray.data.loading import ColumnSample, sample
from bfray.data.options import DateOrder
from bfray.data.values import Column, rough_numbers, settled_mark
from bfray.data.zones import in_utc

_COUNTED = (
    r"(?i)^(day|week|wk|w|month|quarter|q|year|period|hour|round|wave|step|t)[\s_-]*([0-9]+)$"
)
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_MONTH = "(?:0?[1-9]|1[0-2])"
_YEAR = r"(?:19|20)\d\d"
# Dates that would pass for numbers, and sort wrongly as such: 03.2026, 2026.3, 032026, 31122025.
_NUMBER_LIKE = (
    rf"^({_MONTH})\.?({_YEAR})$",
    rf"^({_YEAR})\.({_MONTH})$",
    rf"^({_DAY})(0[1-9]|[12]\d|3[01])({_YEAR})$",
)
_MAY_BE_DATES = rf"^(?:{_DAY}\.(?:0[1-9]|1[0-2])|[0-3]\d[0-3]\d\d\d)$"  # 28.02 and 280226
_DAY_MICROSECONDS = 86_400 * 10**6
_FIRST_DAY = date(1970, 1, 1).toordinal()
_MAY_HOLD_A_DATE = r"^.{0,30}\d\d.{0,60}$"
_ISO_DAY = r"^\d{4}-\d\d-\d\d"
_ISO_SHAPES = ("%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f")
_YEARS_OF_NANOSECONDS = (1678, 2261)  # Outside these, 64 bits of nanoseconds wrap round.
_SERIAL_DAYS = (36_526, 54_789)  # 2000 to 2050, as a workbook counts them
_LIKELY_EPOCHS = (1e15, 4e15)  # 2001 to 2096, in microseconds since 1970
_FAR_YEARS = 10
_FAR_SPREADS = 20  # times the usual distance from the middle date


def read_times(columns: Sequence[Column], dates: DateOrder | None, notes: list[str]) -> pl.Series:
    """Read values that sort as the rows' times do: datetimes in UTC, times of day, or numbers.

    `dates` says how to read 01/02/2026, for a column that does not settle it. Of several columns,
    a date and a time of day are added up. Otherwise the first decides, and then the next.
    """
    parts = [column.by_value(lambda part: _moments(part, dates, notes)) for column in columns]
    for column, part in zip(columns, parts, strict=True):
        if len(far := far_dates(part)):
            notes.append(
                f"{column.cells[far[0]]!r} in {column.name!r} is far from the other dates (row "
                f"{column.rows[far[0]]}). If it stands for no date, list it in missing = [...]"
            )
    parts.sort(key=lambda part: part.dtype == pl.Duration)
    if len(parts) == 1:
        return parts[0]
    if [part.dtype for part in parts] == [pl.Datetime, pl.Duration]:
        return parts[0].dt.cast_time_unit("us") + parts[1]
    table = pl.DataFrame({str(at): part for at, part in enumerate(parts)})
    return table.select(pl.struct(pl.all()).rank("dense")).to_series()


def far_dates(moments: pl.Series) -> pl.Series:
    """Find the places of dates that lie many years from all the usual ones, as 9999-12-31 does."""
    days = moments.dt.epoch("d") if moments.dtype == pl.Datetime else pl.Series([0])
    if np.ptp(days.to_numpy()) <= 365 * _FAR_YEARS:
        return pl.Series(dtype=pl.UInt32)
    distances = (days - days.quantile(0.5, "lower")).abs()
    usual = distances.quantile(0.5, "lower") or 0
    return (distances > max(365 * _FAR_YEARS, _FAR_SPREADS * usual)).arg_true()


def with_serial_dates(column: Column, day_zero: date, notes: list[str]) -> pl.Series:
    """Write out the dates that a workbook gives as numbers, for want of a format that is known."""
    days = column.cells.cast(pl.Float64, strict=False)
    if not days.count() or not days.is_between(*_SERIAL_DAYS).all():
        return column.cells
    lengths = (days * 86_400_000).round().cast(pl.Int64).cast(pl.Duration("ms"))
    moments = pl.select(datetime.fromordinal(day_zero.toordinal()) + pl.lit(lengths)).to_series()
    texts = moments.dt.strftime("%Y-%m-%d %H:%M:%S%.f").str.strip_suffix(" 00:00:00")
    first = days.is_not_null().arg_true()[0]
    notes.append(f"{column.cells[first]} in {column.name!r} is read as the date {texts[first]}")
    return texts.fill_null(column.cells).rename(column.cells.name)


def as_dates(moments: pl.Series) -> pl.Series:
    """Turn 20260301, and seconds or milliseconds since 1970, into datetimes. Leave the rest."""
    if moments.dtype == pl.Int64 and moments.is_between(19000101, 21001231).all():
        with suppress(pl.exceptions.PolarsError):
            return moments.cast(pl.String).str.to_date("%Y%m%d").cast(pl.Datetime("us"))
    if not moments.dtype.is_numeric():
        return moments
    for microseconds in 10**6, 1000:
        if (moments.cast(pl.Float64) * microseconds).is_between(*_LIKELY_EPOCHS).all():
            return (moments * microseconds).cast(pl.Int64).cast(pl.Datetime("us"))
    return moments


def written_times(columns: Sequence[Column]) -> pl.Series:
    """Give each row's time in the file's own words."""
    if len(columns) == 1:
        return columns[0].cells
    texts = [column.cells.str.strip_suffix(" 00:00:00") for column in columns]
    return pl.select(pl.concat_str(texts, separator=" ")).to_series()


def written_days(column: Column) -> pl.Series:
    """Give each row's date, in its own time zone, as text."""
    if _all_match(column.cells, _ISO_DAY):
        return column.cells.str.slice(0, 10)
    return column.by_value(lambda part: split_clock(part).days)


def dated_columns(columns: ColumnSample) -> dict[str, pl.Series]:
    """Find the columns of a sample that hold dates, and read them as moments."""
    found = {}
    for title, cells in columns.items():
        written = cells.filter(cells != "")
        if 2 * len(written) > len(cells) and _all_match(written, _MAY_HOLD_A_DATE):
            readings = []
            for dates in None, "day-first", "month-first":
                with suppress(InputError):
                    column = Column(title, written, pl.int_range(len(written), eager=True))
                    readings.append(read_times([column], dates, []))
                    if not dates:
                        break
            if readings and readings[0].dtype == pl.Datetime:
                # Where day and month may be swapped, the nearer dates are the likelier.
                found[title] = min(readings, key=lambda read: read.to_physical().diff().abs().sum())
    return found


def check_dates(times: Sequence[Column], cells: Cells) -> None:
    """Times of day alone would sort the rows across their days."""
    if len(times) != 1 or split_clock(replace(times[0], cells=times[0].cells.head(1))).days[0]:
        return
    for title, moments in dated_columns(sample(cells)).items():
        if moments.dt.date().n_unique() > 1:
            raise InputError(
                f"{times[0].name!r} holds only times of day, and the dates are in {title!r}. Name "
                f'both: time = ["{title}", "{times[0].name}"], or in an audit, --time twice'
            )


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
    for shape in _ISO_SHAPES:  # What programs write is read at a tenth of the cost.
        with suppress(pl.exceptions.PolarsError):
            return _iso_moments(text, shape)
    return _dated(column, dates, notes)


def _iso_moments(text: pl.Series, shape: str) -> pl.Series:
    text.head(1).str.to_datetime(shape)  # This fails at once if the shape is another.
    moments = text.str.to_datetime(shape, time_unit="us", cache=False)
    has_nanoseconds = text.head(100).str.contains(r"\.\d{7}").any()
    if has_nanoseconds and moments.dt.year().is_between(*_YEARS_OF_NANOSECONDS).all():
        moments = text.str.to_datetime(shape, time_unit="ns", cache=False)
    return moments.dt.replace_time_zone(None)


def _all_match(text: pl.Series, shape: str) -> bool:
    return text.head(100).str.contains(shape).all() and text.str.contains(shape).all()


def _dated(column: Column, dates: DateOrder | None, notes: list[str]) -> pl.Series:
    days, clock, zones = split_clock(column)
    written = days.unique().to_list()
    if written == [""]:
        return in_utc(clock, zones, column, notes).cast(pl.Duration("us"))
    orders = [dates] if dates else ["day-first", "month-first", "year-first"]
    readings = {order: day_numbers(written, order) for order in orders}
    valid = {order: read for order, read in readings.items() if all(read)}
    if not valid:
        best = min(readings, key=lambda order: readings[order].count(0))
        bad = [text for text, day in zip(written, readings[best], strict=True) if not day]
        fits_another = any(day_numbers(bad[:1], way)[0] for way in ("day-first", "month-first"))
        cause = f"is not {best}, as the other dates are read. Mend it, or set dates"
        column.refuse(days.is_in(bad), cause if fits_another else NOT_A_TIME)
    spans = {order: max(read) - min(read) for order, read in valid.items()}
    if len(valid) > 1 and spans.get("year-first", 0) > min(spans.values()):
        del valid["year-first"]  # 13/03/26 to 02/04/26 is hardly eleven years
    first, *others = (
        (days.replace_strict(written, read, return_dtype=pl.Int64) - _FIRST_DAY) * _DAY_MICROSECONDS
        + clock
        for read in valid.values()
    )
    for order, other in zip(list(valid)[1:], others, strict=True):
        if (is_doubtful := first != other).any():
            both = f'"{next(iter(valid))}" or "{order}"'
            if not first.rank("dense").equals(other.rank("dense")):
                column.refuse(is_doubtful, f"can be read in two ways. Set dates = {both}")
            notes.append(f"{column.name!r} may have dates = {both}; their order is the same")
    return in_utc(first, zones, column, notes).cast(pl.Datetime("us"))
