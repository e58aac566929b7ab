"""The cells of the columns in use, as trimmed text. No other column can cause a refusal."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import polars as pl

from bfray.common.errors import InputError
from bfray.common.text import UNREADABLE
from bfray.data.cells import Cells, not_plain
from bfray.data.footers import LONGEST_FOOTER
from bfray.data.labels import HINTS_AT_TOTAL
from bfray.data.rows import NAMES
from bfray.data.values import places, settled_mark

_MOST_RAGGED_ROWS = 10_000  # more than any footer and subtotals
_SAMPLE_ROWS = 1000
_POINT_OR_THOUSANDS = r"^[1-9]\d{0,2}\.\d{3}$"  # 9.000


ColumnSample = dict[str, pl.Series]  # some rows of each column, as text


class Loaded(NamedTuple):
    """`frame` has a column of text for each role, and these:

    - `row`: the row's number in the file.
    - `filled`: how many of its cells hold something, in any column.
    - `remark`: its first cell in another column that might label a total.
    - `fault`: why it does not fit the header, and `width`: how many cells it has then.
    """

    frame: pl.DataFrame
    decimal_mark: str | None  # what the format or the other columns settle


def load(cells: Cells, positions: Mapping[str, int], has_subtotals: bool) -> Loaded:
    pieces: list[pl.DataFrame] = []
    ragged = 0
    needed = _cells_needed(positions)
    mark = None if cells.delimiter else "."
    used = {str(position) for position in positions.values()}
    for position in cells.nested & {*positions.values()}:
        raise not_plain(cells.header[position])
    for batch in cells.batches(set(positions.values())):
        texts = {role: _text(batch[str(p)], cells.header[p], role) for role, p in positions.items()}
        if cells.flaw and any(text.str.contains(UNREADABLE).any() for text in texts.values()):
            raise cells.flaw
        others = [n for n, t in batch.schema.items() if t == pl.String and n.isdigit()]
        others = [name for name in others if name not in used]
        if cells.delimiter and others and not pieces:
            mark = settled_mark(pl.concat(batch.head(1000).select(others)).str.strip_chars())
        if not cells.delimiter and _has_counts_as_doubtful_text(cells, positions, batch):
            mark = None
        is_filled = [*(text != "" for text in texts.values()), *(batch[n] != "" for n in others)]
        remarked = [*others, *(str(positions[role]) for role in {"time"} & {*positions})]
        piece = batch.select(
            "row",
            **texts,
            filled=pl.sum_horizontal(is_filled).clip(0, 2).cast(pl.UInt8),
            remark=_remarks(batch, remarked, batch.height if has_subtotals else LONGEST_FOOTER),
            fault=(pl.col("fault") if "fault" in batch else pl.lit(None)).cast(pl.Categorical),
            width=(pl.col("width") if "width" in batch else pl.lit(None)).cast(pl.UInt32),
        )
        pieces.append(piece)
        if piece["fault"].count():
            ragged += _with_short_rows_forgiven(piece, cells, needed)["fault"].count()
            if ragged > _MOST_RAGGED_ROWS:
                _refuse_ragged(_with_short_rows_forgiven(pl.concat(pieces), cells, needed))
    if not pieces:
        raise InputError("there is no row under the header. Check the file")
    frame = pl.concat(pieces)
    if frame["fault"].count():
        # Short rows near the top are the file's habit. One at the very end may be a footer.
        usual = frame["width"].head((frame.height + 1) // 2).sort(nulls_last=True)[0]
        frame = _with_short_rows_forgiven(frame, cells, max(needed, usual or len(cells.header)))
    return Loaded(frame, mark)


def _with_short_rows_forgiven(frame: pl.DataFrame, cells: Cells, least: int) -> pl.DataFrame:
    """Some programs leave out a row's last cells when they are empty."""
    is_short = pl.col("width").is_between(least, len(cells.header) - 1).fill_null(False)
    return frame.with_columns(fault=pl.when(~is_short).then("fault"))


def without_ragged_rows(
    frame: pl.DataFrame, cells: Cells, positions: Mapping[str, int], notes: list[str]
) -> pl.DataFrame:
    """Refuse a row that is too long, or too short for the columns in use."""
    if frame["width"].count():
        _refuse_ragged(_with_short_rows_forgiven(frame, cells, _cells_needed(positions)))
        rows = frame["row"].filter(frame["width"].is_not_null())
        notes.append(
            f"{len(rows):,} rows end before the header does (the first is row {rows[0]}), "
            "and their last cells are read as empty"
        )
    return frame.drop("fault", "width")


def _refuse_ragged(frame: pl.DataFrame) -> None:
    if frame["fault"].count():
        row, fault = frame.select("row", "fault").drop_nulls().row(0)
        raise InputError(f"row {row} {fault}")


def sample(cells: Cells) -> ColumnSample:
    """Give the first rows and some later ones, as text, for each column that can be read."""
    columns = {}
    positions = {i for i, title in enumerate(cells.header) if title} - cells.nested
    with suppress(InputError, StopIteration):
        batch = next((cells.unchecked or cells.batches)(positions))
        later = batch.slice(_SAMPLE_ROWS).gather_every(batch.height // _SAMPLE_ROWS + 1)
        batch = pl.concat([batch.head(_SAMPLE_ROWS), later])
        for position in sorted(positions):
            with suppress(InputError):
                title = cells.header[position]
                columns[title] = _text(batch[str(position)], title, "")
    return columns


def _cells_needed(positions: Mapping[str, int]) -> int:
    """A decision whose reward is not known yet may end before that column."""
    return 1 + max((at for role, at in positions.items() if role != "reward"), default=0)


def _remarks(batch: pl.DataFrame, columns: list[str], last_rows: int) -> pl.Series:
    texts = [name for name in columns if batch.schema[name] == pl.String]
    labels = [pl.when(pl.col(name).str.contains(HINTS_AT_TOTAL)).then(name) for name in texts]
    found = pl.Series(dtype=pl.Categorical)
    if labels:
        remark = pl.coalesce(labels).str.strip_chars().cast(pl.Categorical)
        found = batch.tail(last_rows).select(remark).to_series()
    return found.clear(batch.height - len(found)).append(found)


def _has_counts_as_doubtful_text(
    cells: Cells, positions: Mapping[str, int], batch: pl.DataFrame
) -> bool:
    """A stored number has a decimal point, but the text "9.000" may well mean 9000."""
    counts = [positions[role] for role in ("trials", "successes") if role in positions]
    texts = (cells.typed_text(position, batch[str(position)]) for position in counts)
    return any(text.str.strip_chars().str.contains(_POINT_OR_THOUSANDS).any() for text in texts)


def _text(cells: pl.Series, title: str, role: str) -> pl.Series:
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object):
        raise not_plain(title)
    if cells.dtype == pl.Duration:
        cells = cells.dt.total_microseconds() / 1e6
    cells = (cells.fill_nan(None) if cells.dtype.is_float() else cells).cast(pl.String)
    cells = cells.fill_null("")
    if role not in (*NAMES, "kind"):
        return cells.str.strip_chars()
    names = cells.unique()
    tidy = names.str.replace_all("[\u200b\ufeff]", "").str.strip_chars().str.normalize("NFC")
    tidy = tidy.str.replace_all("\u00a0", " ", literal=True)
    return tidy.gather(places(cells, names))  # Each name is then held in memory once.
