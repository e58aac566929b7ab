"""Splitting a written moment into its day, its time of day and its zone."""

from typing import NamedTuple

import polars as pl

from bfray.data.values import Column

_CLOCK = (
    r"(?i)^(?<day>.*?)(?:^|[\sT,_]+)(?:at\s+)?(?<hour>\d{1,2})"
    r"(?::(?<minute>\d\d)(?::(?<second>\d\d(?:[.,]\d+)?))?\s*(?:(?<half>[ap])\.?m\b\.?)?"
    r"|\s*(?<bare_half>[ap])\.?m\b\.?)"
    r"\s*(?<zone>etc/gmt[+-]\d+|[a-z]+/[a-z_/]+(?:-[a-z_/]+)*|[a-z]+)?"
    r"\s*(?:(?<sign>[+-])(?<hours>\d\d?):?(?<minutes>\d\d)?)?(?:\s+[a-z]+)?$"
)
_BRACKETED_ZONE = (
    r"([\sT]\d\d?(?::\d\d)+(?:\.\d+)?(?: ?[AaPp][Mm])?)"
    r"\s*[(\[]([A-Z]{1,5}[-+:\d]*|\w+/[\w/+-]+)[)\]]$"
)
NOT_A_TIME = "is not a number or a full date. Write it like 2026-03-01, or list it in missing"


class DayAndClock(NamedTuple):
    days: pl.Series  # as text
    clock: pl.Series  # microseconds since midnight
    zones: pl.DataFrame  # as `in_utc` takes them


def split_clock(column: Column) -> DayAndClock:
    # A dash stands between a date and its time of day, or else between the ends of a range.
    starts = column.cells.str.replace(r"^([^:]+?)\s+[-–—]\s+(\d\d?:\d\d)", "${1} ${2}")
    starts = starts.str.replace(r"\s+(?:-|–|—|to)\s+.*\d.*$", "")  # of ranges
    # Brackets hold a zone if they follow the clock at once, and otherwise a weekday or the like.
    starts = starts.str.replace(_BRACKETED_ZONE, "${1} ${2}")
    starts = starts.str.replace(r"\s*[(\[]\D*[)\]]", "")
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
    seconds = 3600 * hour + 60 * number("minute") + number("second")
    is_wrong = (number("hour") > 24) | (number("minute") > 59) | (number("second") >= 61)
    is_wrong |= (number("hour") > 12) & (half == "a").fill_null(False)
    column.refuse(parts.select(is_wrong).to_series(), NOT_A_TIME)
    clock = parts.select((seconds * 1e6).round().cast(pl.Int64)).to_series()
    return DayAndClock(parts["day"].fill_null(starts), clock, parts)
