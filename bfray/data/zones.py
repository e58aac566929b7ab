"""Time zones, by abbreviation or by place."""

import polars as pl

from bfray.common.errors import Caution
from bfray.data.languages import is_weekday
from bfray.data.values import Column

# Hours ahead of UTC. IST is left out, since it is the time of India, Ireland and Israel.
_AHEAD = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3: "BRT ART",
    0: "Z UT UTC GMT WET",
    1: "BST CET MEZ WEST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT",
    5: "PKT",
    7: "ICT WIB",
    8: "HKT SGT AWST PHT MYT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_HOURS = {name: hours for hours, names in _AHEAD.items() for name in names.split()}
_HOUR = 3600 * 10**6  # microseconds


def in_utc(local: pl.Series, parts: pl.DataFrame, column: Column, notes: list[str]) -> pl.Series:
    """Give microseconds in UTC. `parts` has each row's `zone`, or `sign`, `hours` and `minutes`."""
    hours, minutes = (
        pl.col(name).cast(pl.Int64, strict=False).fill_null(0) for name in ("hours", "minutes")
    )
    sign = pl.col("sign").replace_strict({"+": 1, "-": -1}, default=None)
    offsets = parts.select(sign * (hours * _HOUR + minutes * _HOUR // 60)).to_series()
    zones = parts.select(pl.when(offsets.is_null()).then("zone")).to_series()
    weekdays = [
        word for word in zones.drop_nulls().unique() if "/" not in word and is_weekday(word)
    ]
    zones = zones.set(zones.is_in(weekdays).fill_null(False), None)
    is_one_zone = zones.n_unique() == 1
    for zone in zones.drop_nulls().unique(maintain_order=True):
        is_there = (zones == zone).fill_null(False)
        ahead = _offset(zone, local)
        is_unread = is_there if ahead is None else is_there & ahead.is_null()
        if is_unread.any() and is_one_zone:  # The order is then the same without the zone.
            continue
        if ahead is None:
            fix = "Write its offset instead, such as +05:30"
            column.refuse(
                is_there, f"is in the time zone {zone}, which is unknown or unclear. {fix}"
            )
        else:
            column.refuse(is_unread, f"was skipped when the clocks changed in {zone}. Mend it")
            offsets = ahead.zip_with(is_there, offsets)
    if offsets.has_nulls() and (offsets != 0).any():
        notes.append(Caution(f"some times in {column.name!r} name no zone, and are read as UTC"))
    return local - offsets.fill_null(0)


def _offset(zone: str, local: pl.Series) -> pl.Series | None:
    """Say how far a zone is ahead of UTC at each time, which is null if its clocks skipped that."""
    if zone.upper() in _HOURS:
        return pl.repeat(int(_HOURS[zone.upper()] * _HOUR), len(local), dtype=pl.Int64, eager=True)
    if "/" not in zone:
        return None
    naive = local.cast(pl.Datetime("us"))
    try:
        moments = naive.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
    except pl.exceptions.PolarsError:
        return None
    return local - moments.dt.epoch("us")
