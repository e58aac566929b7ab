"""Lengths of time, as programs and people write them, into seconds."""

from dataclasses import replace

import polars as pl

from bfray.common.errors import Caution
from bfray.data.languages import units_named, words_in
from bfray.data.values import Column

_NUMBER = r"[0-9]+(?:[.,][0-9]+)?"
_SECONDS_IN = {"weeks": 604_800, "days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}
_SHAPES = (
    # 00:02:30, and with days as pandas, Python and .NET write them.
    r"^(?:(?<days>[0-9]+)(?: days?,? |\.))?(?<hours>[0-9]+):(?<minutes>[0-5]?[0-9])"
    r":(?<seconds>[0-5]?[0-9](?:[.,][0-9]+)?)$",
    # 2:30
    r"^(?<minutes>[0-9]+):(?<seconds>[0-5][0-9](?:[.,][0-9]+)?)$",
    # 2m 30s, 1 hour 5 minutes, and PT2M30S.
    rf"(?i)^P?(?:(?<weeks>{_NUMBER}) ?w(?:eeks?)?,? ?)?"
    rf"(?:(?<days>{_NUMBER}) ?d(?:ays?)?,? ?)?T?"
    rf"(?:(?<hours>{_NUMBER}) ?h(?:(?:ou)?rs?)?,? ?)?"
    rf"(?:(?<minutes>{_NUMBER}) ?m(?:in(?:ute)?s?)?,? ?)?"
    rf"(?:(?<seconds>{_NUMBER}) ?s(?:ec(?:ond)?s?)?)?$",
)
_MINUS = "^[-−]"
# In ISO 8601, an M before the T is months. In "-1 day, 23:00:00", only the day is negative.
_MISLEADING = r"(?i)^-?P[^T]*M|^-[0-9]+ days?,? "
_MINUTES_OR_HOURS = r"^-?[0-9]+:[0-9][0-9]$"
_MINUTES_OR_MILLIONS = rf"(?i)^[-−]?{_NUMBER} ?m$"
_THOUSANDS_OR_DECIMALS = r"(?:^|[^0-9:.,])[1-9][0-9]{0,2}[.,][0-9]{3} ?\p{L}"
_IN_WORDS = rf"^[-−]?{_NUMBER} ?\p{{L}}"
_WORD = r"\p{L}[\p{L}\p{M}]*\.?"
_MOST_WORDS = 30


def read_durations(column: Column, notes: list[str]) -> pl.Series | None:
    """Read a column as seconds, or return None if its first value is no duration."""
    first = column.cells.head(1)
    if (first == "0").all():
        first = column.cells.filter(column.cells != "0").head(1)
    is_read = bool(seconds(first).count())
    if not (is_read or first.str.contains(_IN_WORDS).any()):
        return None
    lengths = column.by_value(lambda part: _lengths(part, notes))
    if lengths.filter(column.cells != "0")[0] is None:
        return None
    column.refuse(lengths.is_null(), "is not a duration, as other rows are. Mend it")
    return lengths


def seconds(cells: pl.Series) -> pl.Series:
    """Give each text's length in seconds, or null for what is no duration.

    >>> seconds(pl.Series(["0:02:30", "1 day, 0:00:01", "-2m 30s", "PT1H", "150"])).to_list()
    [150.0, 86401.0, -150.0, 3600.0, None]
    """
    unsigned = cells.str.replace(_MINUS, "")
    readings = []
    for shape in _SHAPES:
        parts = unsigned.str.extract_groups(shape).struct.unnest()
        lengths = [
            pl.col(unit).str.replace(",", ".").cast(pl.Float64) * _SECONDS_IN[unit]
            for unit in parts.columns
        ]
        is_read = pl.any_horizontal(pl.all().is_not_null())
        readings.append(parts.select(pl.when(is_read).then(pl.sum_horizontal(lengths))).to_series())
    sign = 1 - 2 * cells.str.contains(_MINUS).cast(pl.Int8)
    is_sure = ~cells.str.contains(_MISLEADING)
    return pl.select(pl.when(is_sure).then(pl.coalesce(readings) * sign)).to_series()


def _lengths(column: Column, notes: list[str]) -> pl.Series:
    texts = _without_thousands(column).replace("0", "0s")
    lengths = seconds(texts)
    is_foreign = lengths.is_null() & texts.str.contains(_IN_WORDS)
    if is_foreign.any() and (english := _in_english(texts.filter(is_foreign))) is not None:
        translated = seconds(english)
        lengths = lengths.scatter(is_foreign.arg_true(), translated)
        if translated[0] is not None:
            example = column.cells.filter(is_foreign)[0]
            notes.append(f"{example!r} in {column.name!r} is read as {translated[0]:,g} seconds")
    _doubt_units(replace(column, cells=texts), lengths, notes)
    return lengths


def _without_thousands(column: Column) -> pl.Series:
    """In "1,500 s", the mark may set off thousands or decimals, unless the user has said which."""
    is_marked = column.cells.str.contains(_THOUSANDS_OR_DECIMALS)
    if decimal := column.style.decimal:
        bare = column.cells.str.replace_all(rf"([0-9])[.,--[{decimal}]]([0-9]{{3}})", "$1$2")
        return bare.zip_with(is_marked, column.cells)
    is_doubtful = is_marked & column.cells.str.contains("[0-9],[0-9]")
    is_doubtful &= seconds(column.cells).is_not_null()
    column.refuse(is_doubtful, 'has either thousands or decimals. Set decimal = "." or ","')
    return column.cells


def _in_english(texts: pl.Series) -> pl.Series | None:
    written = texts.str.extract_all(_WORD).explode().unique().to_list()
    plain = {word: "".join(words_in(word)) for word in written}
    units = units_named({*plain.values()}) if len(written) <= _MOST_WORDS else None
    if units is None:
        return None
    english = {word: units[key] for word, key in plain.items()}
    pieces = texts.str.extract_all(rf"{_WORD}|{_NUMBER}|[^\s,]")
    return pieces.list.eval(pl.element().replace(english)).list.join("")


def _doubt_units(column: Column, lengths: pl.Series, notes: list[str]) -> None:
    if column.cells.str.contains(_MINUTES_OR_HOURS).any():
        notes.append(
            Caution(
                f"durations such as 2:30 in {column.name!r} are read as minutes and seconds. "
                "If they are hours and minutes, give the limits in minutes"
            )
        )
    has_m = column.cells.str.contains(_MINUTES_OR_MILLIONS)
    # Any other duration in the column shows that the letter is for minutes.
    if not has_m.any() or (lengths.filter(~has_m) != 0).any():
        return
    column.refuse(
        has_m & column.cells.str.ends_with("M"),
        "could be millions or minutes. Write it out, like 1500000 or 1.5 min",
    )
    notes.append(
        Caution(
            f"{column.cells.filter(has_m)[0]!r} in {column.name!r} is read as minutes. "
            "If it is millions or metres, write the plain number"
        )
    )
