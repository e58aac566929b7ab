"""The wanted columns of a source as trimmed text, without the rows that hold no data."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import polars as pl

from bfray.common.errors import Caution, InputError
from bfray.common.numbers import shown
from bfray.data.cells import Cells
from bfray.data.formats import not_plain
from bfray.data.options import Reading, Source
from bfray.data.pivots import filled_down, with_arms_filled_down
from bfray.data.sources import open_cells
from bfray.data.sums import DASHES, LABEL, NAMES, without_footer, without_rows, without_sums
from bfray.data.unlabelled import without_unlabelled_sums
from bfray.data.values import Column, Style, is_marked_missing, places, rough_numbers, settled_mark

_MOST_RAGGED_ROWS = 10_000  # more than any footer and subtotals


@dataclass(frozen=True)
class Columns:
    frame: pl.DataFrame  # `row`, which is the row's number in the file, and text for each role
    titles: dict[str, str]  # each role's name in the file
    style: Style
    notes: list[str]

    def __contains__(self, role: str) -> bool:
        return role in self.titles

    def __getitem__(self, role: str) -> Column:
        return Column(self.titles[role], self.frame[role], self.frame["row"], self.style)


def read_columns(
    source: Source,
    wanted: Mapping[str, str],
    reading: Reading | None = None,
    *,
    optional: Collection[str] = (),
    may_be_empty: Collection[str] = (),
) -> Columns:
    """`wanted` gives each role's column by name, whatever its case and spacing.

    The roles `group` and `arm` are names, by which totals are known. Roles in `optional` are
    skipped if the source lacks them. A row that lacks a value is dropped, with a note, unless the
    role is in `may_be_empty`: then its cell is "".
    """
    reading = reading or Reading()
    notes: list[str] = []
    needed = [name for role, name in wanted.items() if role not in optional]
    with open_cells(source, needed, reading, notes) as cells:
        positions = {
            role: cells.position(role, name)
            for role, name in wanted.items()
            if role not in optional or cells.find(name) is not None
        }
        return take_columns(cells, positions, reading, notes, may_be_empty)


def take_columns(
    cells: Cells,
    positions: Mapping[str, int],
    reading: Reading,
    notes: list[str],
    may_be_empty: Collection[str] = (),
    *,
    has_sums: bool = True,
) -> Columns:
    titles = {role: cells.header[position] for role, position in positions.items()}
    roles = list(titles)
    frame, mark = _load(cells, positions)
    frame = without_footer(frame, roles, notes)
    is_whole = pl.col("fault").is_null()
    for reason, test in {
        "are empty": pl.all_horizontal(pl.col(roles) == ""),
        "repeat the header": pl.all_horizontal(pl.col(r) == title for r, title in titles.items()),
    }.items():
        if len(rows := frame.select(pl.col("row").filter(test & is_whole))["row"]):
            notes.append(_dropped(rows, reason))
            frame = without_rows(frame, frame.select(test & is_whole).to_series())
    markers = {str(r): [text.strip() for text in texts] for r, texts in reading.missing.items()}
    for role in "group", "time":
        if role in roles and role not in may_be_empty and "" not in markers.get(role, ()):
            frame = filled_down(frame, role, titles, notes)
    if has_sums:
        frame = without_unlabelled_sums(without_sums(frame, roles, notes), notes)
    _refuse_ragged(frame)
    if "arm" in roles and "arm" not in may_be_empty and "" not in markers.get("arm", ()):
        frame = with_arms_filled_down(frame, titles, notes)
    for role in {"trials", "mean"} & set(roles):  # Google's mark for an ad that never ran
        frame = frame.with_columns(pl.col(role).replace(DASHES, ""))
    frame = _with_zeros(frame.select("row", *roles), titles, markers, reading.empty, notes)
    frame = _complete_rows(frame, titles, markers, may_be_empty, notes)
    return Columns(frame, titles, Style(reading.decimal, mark, cells.delimiter), notes)


def arm_names(rows: pl.DataFrame) -> str:
    """The first few, for a message."""
    names = rows.select(role for role in NAMES if role in rows.columns).unique(maintain_order=True)
    return shown(["/".join(filter(None, name)) or "no name" for name in names.head(12).iter_rows()])


def _load(cells: Cells, positions: Mapping[str, int]) -> tuple[pl.DataFrame, str | None]:
    """The wanted columns, and the decimal mark that the first rows of the others settle.

    Of the others only `remark` is kept: a row's first cell that might label a total.
    """
    pieces: list[pl.DataFrame] = []
    ragged = 0
    mark = None if cells.delimiter else "."
    used = {str(position) for position in positions.values()}
    for batch in cells.batches(set(positions.values())):
        others = [n for n, t in batch.schema.items() if t == pl.String and n.isdigit()]
        others = [name for name in others if name not in used]
        if others and not pieces and not mark:
            mark = settled_mark(pl.concat(batch.head(1000).select(others)).str.strip_chars())
        nothing = pl.lit(None, pl.String)
        if "time" in positions and batch.schema[str(positions["time"])] == pl.String:
            others.append(str(positions["time"]))
        labels = (pl.when(pl.col(name).str.contains(LABEL)).then(name) for name in others)
        piece = batch.select(
            "row",
            **{role: _text(batch[str(p)], cells.header[p], role) for role, p in positions.items()},
            remark=pl.coalesce(*labels, nothing).str.strip_chars().cast(pl.Categorical),
            fault=(pl.col("fault") if "fault" in batch else nothing).cast(pl.Categorical),
        )
        pieces.append(piece)
        if (ragged := ragged + piece["fault"].count()) > _MOST_RAGGED_ROWS:
            _refuse_ragged(pl.concat(pieces))
    if not pieces:
        raise InputError("there is no row under the header. Check the file")
    return pl.concat(pieces), mark


def _text(cells: pl.Series, title: str, role: str) -> pl.Series:
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object):
        raise not_plain(title)
    if cells.dtype == pl.Duration:
        cells = cells.to_physical()
    cells = (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)
    cells = cells.fill_null("")
    if role not in NAMES:
        return cells.str.strip_chars()
    names = cells.unique()
    tidy = names.str.replace_all("[\u200b\ufeff]", "").str.strip_chars().str.normalize("NFC")
    tidy = tidy.str.replace_all("\u00a0", " ", literal=True)
    return tidy.gather(places(cells, names))  # each name is held once


def _refuse_ragged(frame: pl.DataFrame) -> None:
    if frame["fault"].count():
        row, fault = frame.select("row", "fault").drop_nulls().row(0)
        raise InputError(f"row {row} {fault}")


def _with_zeros(
    frame: pl.DataFrame,
    titles: dict[str, str],
    markers: dict[str, list[str]],
    empty: str | None,
    notes: list[str],
) -> pl.DataFrame:
    """Some platforms leave a count of 0 empty, and spreadsheets show it as a dash."""
    role = "successes" if "successes" in titles else "reward"
    if role not in titles or (role == "reward" and not empty):
        return frame
    listed = markers.get(role, [])
    is_empty = frame[role].is_in([text for text in ["", *DASHES] if text not in listed])
    if "trials" in titles:
        is_empty &= frame["trials"] != ""
    if not is_empty.any():
        return frame
    is_zero = empty == "zero" or not (empty or (rough_numbers(frame[role].unique()) == 0).any())
    if is_zero:
        reason = (
            "" if empty else ', as it holds no written 0. If they are unknown, set empty = "drop"'
        )
        notes.append(f"read {is_empty.sum():,} empty cells of {titles[role]!r} as 0{reason}")
    value = pl.lit("0" if is_zero else "")
    return frame.with_columns(pl.when(is_empty).then(value).otherwise(role).alias(role))


def _complete_rows(
    frame: pl.DataFrame,
    titles: dict[str, str],
    markers: dict[str, list[str]],
    may_be_empty: Collection[str],
    notes: list[str],
) -> pl.DataFrame:
    is_kept = pl.repeat(True, frame.height, eager=True)
    for role, title in titles.items():
        texts = ["", *markers.get(role, ())]
        cells = frame[role]
        lacks = cells.is_in(texts) if role in NAMES else is_marked_missing(cells, texts)
        if role in may_be_empty:
            frame = frame.with_columns(cells.clone().set(lacks, ""))
        elif len(rows := frame["row"].filter(lacks & is_kept)):
            may_be_zero = role in ("reward", "successes") and (cells.filter(is_kept) == "").any()
            hint = '. If an empty cell means 0, set empty = "zero"' if may_be_zero else ""
            notes.append(_dropped(rows, f"are empty or marked missing in {title!r}") + hint)
            is_kept &= ~lacks
    if is_kept.all() and frame.height:
        return frame
    kept, dropped = without_rows(frame, ~is_kept), frame.filter(~is_kept)
    if kept.is_empty():
        blank = [title for role, title in titles.items() if (frame[role] == "").all()]
        where = shown(blank) if blank else "every column that is needed"
        raise InputError(f"no row has a value in {where}. Check the columns")
    if "arm" in titles:
        names = [role for role in NAMES if role in titles]
        left = kept.lazy().select(names).unique().collect()
        lost = dropped.select(names).unique(maintain_order=True)
        lost = lost.join(left, names, "anti", maintain_order="left")
        lost = lost.filter(~pl.col("arm").is_in(["", *markers.get("arm", ())]))
        if "group" in titles:  # a row with no group may be of an arm that is still there
            is_loose = pl.col("group").is_in(["", *markers.get("group", ())])
            lost = lost.filter(~(is_loose & pl.col("arm").is_in(left["arm"].implode())))
        if lost.height:
            notes.append(Caution(f"dropped every row of {lost.height:,} arms: {arm_names(lost)}"))
    if 10 * dropped.height > frame.height:
        first = shown(dropped["row"].head(5).to_list())
        which = f", of {arm_names(dropped)}" if set(NAMES) & set(titles) else ""
        share = f"{dropped.height:,} of {frame.height:,} rows"
        notes.append(Caution(f"dropped {share}, which may bias the rest: rows {first}{which}"))
    return kept


def _dropped(rows: pl.Series, reason: str) -> str:
    return f"dropped {len(rows):,} rows that {reason} (the first is row {rows[0]})"
