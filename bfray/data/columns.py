"""The wanted columns of a source as trimmed text, without the rows that hold no data.

A table of counts or means is often a report, with totals and a pivot table's gaps, and those are
repaired. A log of decisions is not: each complete row stays as it is written.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import polars as pl

from bfray.common.errors import Caution, InputError
from bfray.common.numbers import shown
from bfray.data.cells import Cells
from bfray.data.footers import without_footer
from bfray.data.labels import DASHES
from bfray.data.loading import load, without_ragged_rows
from bfray.data.options import Reading, Source
from bfray.data.pivots import filled_down, with_arms_filled_down, with_own_groups
from bfray.data.repeats import is_superseded
from bfray.data.rows import NAMES, described, names_in, without_rows
from bfray.data.sources import open_cells
from bfray.data.sums import without_sums
from bfray.data.times import with_serial_dates
from bfray.data.unlabelled import without_unlabelled_sums
from bfray.data.values import Column, Style, is_marked_missing

Markers = dict[str, list[str]]  # for each role, the texts that mark a missing value


@dataclass(frozen=True)
class FileColumns:
    frame: pl.DataFrame  # `row`, which is the row's number in the file, and text for each role
    titles: dict[str, str]  # each role's name in the file
    style: Style
    notes: list[str]
    # How many rows were dropped for want of a value, by the title of the column that lacks it.
    incomplete: dict[str, int] = field(default_factory=dict)

    def __contains__(self, role: str) -> bool:
        return role in self.titles

    def __getitem__(self, role: str) -> Column:
        return Column(
            name=self.titles[role],
            cells=self.frame[role],
            rows=self.frame["row"],
            style=self.style,
            may_hold_labels=role == "reward",
        )

    @property
    def times(self) -> list[Column]:
        """The column of times, or its parts, such as a date and a time of day."""
        return [self[role] for role in self.titles if role.startswith("time")]


def read_columns(
    source: Source, wanted: Mapping[str, str], reading: Reading | None = None
) -> FileColumns:
    """`wanted` gives each role's column by name, whatever its case and spacing."""
    reading = reading or Reading()
    notes: list[str] = []
    with open_cells(source, wanted.values(), reading, notes) as cells:
        positions = {role: cells.position(role, name) for role, name in wanted.items()}
        is_log = not {"trials", "mean"} & {*wanted}
        return take_columns(cells, positions, reading, notes, is_log=is_log)


def take_columns(
    cells: Cells,
    positions: Mapping[str, int],
    reading: Reading,
    notes: list[str],
    *,
    is_log: bool,
    arms_repeat: bool = True,
    may_be_empty: Collection[str] = (),
) -> FileColumns:
    """A row that lacks a value is dropped, with a note, unless the role is in `may_be_empty`."""
    titles = {role: cells.header[position] for role, position in positions.items()}
    markers = {role: reading.markers(role) for role in titles}
    has_sums = reading.guess and "arm" in titles and bool({"trials", "mean"} & {*titles})
    frame, mark = load(cells, positions, has_sums)
    frame = without_footer(frame, [*titles], notes, is_log, reading.guess and not has_sums)
    frame = _without_empty_rows(frame, titles, notes, is_log)
    # Listing "" as missing asks for such rows to be dropped, and not filled in.
    fillable = {role for role in titles if reading.guess and "" not in markers[role]}
    if "arm" in titles and not is_log:
        for role in sorted(fillable & {"group", "time"}):
            frame = filled_down(frame, role, titles, notes, arms_repeat)
    if has_sums:
        frame = without_sums(frame, notes, only_proven=is_log)
        frame = without_unlabelled_sums(frame, notes, only_warn=is_log)
    frame = without_ragged_rows(frame, cells, positions, notes).select("row", *titles)
    if "arm" in fillable and not is_log:
        frame = with_arms_filled_down(frame, titles, notes)
    if "group" in fillable and "arm" in titles:
        frame = with_own_groups(frame, titles["group"], notes)
    for role in {"trials", "mean"} & set(titles):  # A dash is Google's mark for an ad never run.
        frame = frame.with_columns(pl.col(role).replace(DASHES, ""))
    style = Style(reading.decimal, mark, cells.delimiter)
    if cells.day_zero:
        times = FileColumns(frame, titles, style, notes).times
        frame = frame.with_columns(with_serial_dates(time, cells.day_zero, notes) for time in times)
    if "id" in titles:
        frame = _with_last_rows(FileColumns(frame, titles, style, notes), reading)
    frame = _with_zeros(frame, titles, markers, reading, notes)
    frame, incomplete = _complete_rows(frame, titles, markers, may_be_empty, reading, notes)
    return FileColumns(frame, titles, style, notes, incomplete)


def _with_last_rows(columns: FileColumns, reading: Reading) -> pl.DataFrame:
    """Keep the last row of each id, even if it lacks a value, since it replaces the others."""
    rows = columns.frame
    kept = rows.filter(~is_superseded(rows["id"], columns.times, reading))
    if kept.height < rows.height:
        columns.notes.append(
            f"only the last row of each {columns.titles['id']!r} counts, "
            f"which leaves {kept.height:,} of {rows.height:,} rows"
        )
    return kept


def _without_empty_rows(
    frame: pl.DataFrame, titles: dict[str, str], notes: list[str], is_log: bool
) -> pl.DataFrame:
    # In a log, a ticket that went to nobody is counted among the incomplete rows instead.
    is_empty = pl.col("filled") == 0 if is_log else pl.all_horizontal(pl.col(*titles) == "")
    is_header = pl.all_horizontal(pl.col(role) == title for role, title in titles.items())
    for reason, test in {"are empty": is_empty, "repeat the header": is_header}.items():
        is_dropped = frame.select(test & pl.col("fault").is_null()).to_series()
        if is_dropped.any():
            notes.append(_dropped(frame["row"].filter(is_dropped), reason))
            frame = without_rows(frame, is_dropped)
    return frame


def _with_zeros(
    frame: pl.DataFrame,
    titles: dict[str, str],
    markers: Markers,
    reading: Reading,
    notes: list[str],
) -> pl.DataFrame:
    """Some platforms leave a count of 0 empty, and spreadsheets show it as a dash."""
    role = "successes" if "successes" in titles else "reward"
    is_zero = reading.empty == "zero" or (
        not reading.empty and reading.guess and role == "successes"
    )
    if role not in titles or not (is_zero or reading.empty):
        return frame

    def zeroed(role: str, is_empty: pl.Series) -> pl.Series:
        if is_zero and is_empty.any():
            way_out = "" if reading.empty else '. If they are unknown, set empty = "drop"'
            notes.append(f"read {is_empty.sum():,} empty cells of {titles[role]!r} as 0{way_out}")
        return frame[role].clone().set(is_empty, "0" if is_zero else "")

    is_empty = frame[role].is_in([text for text in ["", *DASHES] if text not in markers[role]])
    if "trials" in titles:
        lacks_trials = frame["trials"] == ""
        # A sale may be booked on a day without a click. A row with neither never ran.
        if reading.empty == "zero" and "" not in markers["trials"]:
            frame = frame.with_columns(zeroed("trials", lacks_trials & ~is_empty))
        is_empty &= ~lacks_trials
    return frame.with_columns(zeroed(role, is_empty)) if is_empty.any() else frame


def _complete_rows(
    frame: pl.DataFrame,
    titles: dict[str, str],
    markers: Markers,
    may_be_empty: Collection[str],
    reading: Reading,
    notes: list[str],
) -> tuple[pl.DataFrame, dict[str, int]]:
    is_kept = pl.repeat(True, frame.height, eager=True)
    incomplete = {}
    for role, title in titles.items():
        texts = ["", *markers[role]]
        cells = frame[role]
        lacks = cells.is_in(texts) if role in NAMES else is_marked_missing(cells, texts)
        if role in may_be_empty:
            if markers[role]:
                frame = frame.with_columns(cells.clone().set(lacks, ""))
        elif len(rows := frame["row"].filter(lacks & is_kept)):
            note = _dropped(rows, f"are empty or marked missing in {title!r}")
            may_be_zero = role in ("reward", "trials", "successes") and not reading.empty
            if may_be_zero and (cells.filter(is_kept) == "").any():
                note += '. If an empty cell means 0, set empty = "zero"'
            loses_successes = role == "trials" and "successes" in titles
            if loses_successes and frame["successes"].filter(lacks).str.contains("[1-9]").any():
                note = Caution(f"{note}. Their successes are lost{' otherwise' * may_be_zero}")
            notes.append(note)
            incomplete[title] = len(rows)
            is_kept &= ~lacks
    if is_kept.all() and frame.height:
        return frame, incomplete
    kept = without_rows(frame, ~is_kept)
    dropped = frame.filter(~is_kept)
    if kept.is_empty():
        blank = [title for role, title in titles.items() if (frame[role] == "").all()]
        where = shown(blank) if blank else "every column that is needed"
        raise InputError(f"no row has a value in {where}. Check the columns")
    if "arm" in titles and (lost := _lost_arms(kept, dropped, markers)).height:
        notes.append(Caution(f"dropped every row of {lost.height:,} arms: {described(lost)}"))
    if 10 * dropped.height > frame.height:
        first = shown(dropped["row"].head(5).to_list())
        which = f", of {described(dropped)}" if names_in(frame) else ""
        share = f"{dropped.height:,} of {frame.height:,} rows"
        notes.append(Caution(f"dropped {share}, which may bias the rest: rows {first}{which}"))
    return kept, incomplete


def _lost_arms(kept: pl.DataFrame, dropped: pl.DataFrame, markers: Markers) -> pl.DataFrame:
    names = names_in(kept)
    left = kept.lazy().select(names).unique().collect()
    lost = dropped.select(names).unique(maintain_order=True)
    lost = lost.join(left, names, "anti", maintain_order="left")
    lost = lost.filter(~pl.col("arm").is_in(["", *markers["arm"]]))
    if "group" in names:  # A row with no group may be of an arm that is still there.
        has_no_group = pl.col("group").is_in(["", *markers["group"]])
        lost = lost.filter(~(has_no_group & pl.col("arm").is_in(left["arm"].implode())))
    return lost


def _dropped(rows: pl.Series, reason: str) -> str:
    return f"dropped {len(rows):,} rows that {reason} (the first is row {rows[0]})"
