"""The cells of frames, Parquet, JSON Lines and workbooks."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import groupby
from typing import IO, Any

import polars as pl
import pyarrow as pa

from bfray.common.errors import InputError, unknown
from bfray.common.numbers import shown
from bfray.data.cells import HEADER_SEARCH_ROWS, Cells, likeliest_header, name_key, numbered

_BATCH_ROWS = 1 << 18
_CONSTANTS = {"NaN": None, "Infinity": "inf", "-Infinity": "-inf"}
_UNREADABLE = (pl.exceptions.PolarsError, pa.ArrowException, OSError)


def frame_cells(frame: Any) -> Cells:
    if hasattr(frame, "iloc"):
        return _pandas_cells(frame)
    try:
        lazy = frame if isinstance(frame, pl.LazyFrame) else pl.DataFrame(frame).lazy()
        schema = lazy.collect_schema()
    except (*_UNREADABLE, TypeError, ValueError) as error:
        raise _bad_frame(error) from None

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = _used(schema, wanted)
        try:
            yield from _in_turn(lazy.select(pl.nth(used)).collect_batches(), used)
        except _UNREADABLE as error:
            raise _bad_frame(error) from None

    return Cells(schema.names(), batches)


def parquet_cells(stream: IO[bytes]) -> Cells:
    import pyarrow.parquet

    def damaged(error: Exception) -> InputError:
        return InputError(f"the Parquet file is damaged ({error}). Export it again")

    try:
        file = pyarrow.parquet.ParquetFile(stream)
        schema = pl.DataFrame(file.schema_arrow.empty_table()).schema
    except _UNREADABLE as error:
        raise damaged(error) from None

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = _used(schema, wanted)
        names = [schema.names()[position] for position in used]
        try:
            read = file.iter_batches(_BATCH_ROWS, columns=names)
            yield from _in_turn((pl.DataFrame(batch.select(names)) for batch in read), used)
        except _UNREADABLE as error:
            raise damaged(error) from None

    return Cells(schema.names(), batches)


def json_cells(blocks: Callable[[], Iterator[str]], names: Collection[str]) -> Cells:
    """The header is every key in the first block, and in any that first has one of `names`."""
    records: list[dict[str, Any]] = []
    unseen, line = set(names), 1
    for block in blocks():
        if not records or any(f'"{name}"' in block for name in unseen):
            keyed = {tuple(record): record for record in _records(block, line) if record}
            records += keyed.values()
            keys = {name_key(key) for record in records for key in record}
            if not (unseen := {name for name in unseen if name_key(name) not in keys}):
                break
        line += block.count("\n")
    header = list(dict.fromkeys(key for record in records for key in record))
    nested = {k for record in records for k, v in record.items() if isinstance(v, dict | list)}

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = [i for i, key in enumerate(header) if key not in nested]
        for position in set(wanted) - set(used):
            raise not_plain(header[position])
        schema, first = {header[position]: pl.String for position in used}, 1
        for block in blocks():
            lines = pl.Series(block.split("\n")).str.strip_chars()
            rows = (lines != "").arg_true() + first
            if len(rows):
                try:
                    batch = _json_batch(lines.filter(lines != ""), schema)
                except InputError:  # this names a bad line, and forgives Python's NaN
                    records = zip(_records(block, first), lines, strict=True)
                    batch = _json_batch((json.dumps(r) for r, line in records if line), schema)
                yield numbered(batch, used, 0).with_columns(row=rows)
            first += len(lines) - 1

    return Cells(header, batches)


def workbook_cells(data: bytes, names: Collection[str], sheet: str | None) -> Cells:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
        if sheet and sheet not in book.sheet_names:
            raise unknown("sheet", sheet, book.sheet_names)
        grids = {
            name: _grid(book, name, bool(sheet))
            for name in ([sheet] if sheet else book.sheet_names)
        }
    except fastexcel.FastExcelError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"the workbook cannot be read ({cause}). Save it again") from None
    grid = _only_sheet(grids)
    top = [[cell.strip() for cell in row] for row in grid.head(HEADER_SEARCH_ROWS).iter_rows()]
    number = likeliest_header(top, names)
    body = numbered(grid.slice(number + 1), range(grid.width), number + 2)
    return Cells(top[number], lambda _: iter([body]))


def not_plain(name: str) -> InputError:
    return InputError(f"column {name!r} is not plain values. Flatten it")


def _bad_frame(error: Exception) -> InputError:
    return InputError(f"it cannot be read ({error}). Give a Polars, pandas or Arrow table")


def _pandas_cells(frame: Any) -> Cells:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame

    def series(position: int) -> pl.Series:
        column = frame.iloc[:, position]
        try:
            if not str(column.dtype).startswith(("period", "interval")):
                return pl.Series(str(position), pa.array(column, from_pandas=True))
        except (*_UNREADABLE, OverflowError):
            pass  # it holds several kinds of value
        return pl.Series(str(position), column.map(str).where(column.notna(), "").tolist())

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = [i for i, dtype in enumerate(frame.dtypes) if i in wanted or dtype.kind == "O"]
        return _in_turn(pl.DataFrame(list(map(series, used))).iter_slices(_BATCH_ROWS), used)

    return Cells([str(name) for name in frame.columns], batches)


def _used(schema: pl.Schema, wanted: Collection[int]) -> list[int]:
    return [i for i, dtype in enumerate(schema.dtypes()) if i in wanted or dtype == pl.String]


def _in_turn(batches: Iterator[pl.DataFrame], used: list[int]) -> Iterator[pl.DataFrame]:
    row = 1
    for batch in batches:
        yield numbered(batch, used, row)
        row += batch.height


def _json_batch(lines: Iterable[str], schema: Mapping[str, Any]) -> pl.DataFrame:
    try:
        return pl.read_ndjson("\n".join(lines).encode(), schema=schema)
    except _UNREADABLE as error:
        raise InputError(f"it is not JSON Lines ({error}). Export it again") from None


def _records(block: str, first_line: int) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(block.split("\n"), first_line):
        try:
            record = json.loads(line.strip() or "{}", parse_constant=_CONSTANTS.get)
        except (ValueError, RecursionError):
            record = None
        if not isinstance(record, dict):
            raise InputError(
                f"line {number} is not a JSON object: {shown(line)}. Mend or remove it"
            )
        yield record


def _grid(book: Any, sheet: str, even_if_hidden: bool) -> pl.DataFrame:
    """Every cell as text, from the sheet's first row on."""
    loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="string")
    if not loaded.width or not (even_if_hidden or loaded.visible == "visible"):
        return pl.DataFrame()
    cells, faults = loaded.to_arrow_with_errors()
    texts = pl.DataFrame(cells).fill_null("").get_columns()
    # A formula's error comes as an empty cell, which could be taken for a 0.
    places = sorted(fault.offset_position[::-1] for fault in (faults.errors if faults else ()))
    for column, cells in groupby(places, key=lambda place: place[0]):
        texts[column].scatter([row for _, row in cells], "#N/A")
    exact = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes="float").to_polars()
    columns = []
    for text, number in zip(texts, exact, strict=True):  # as text, numbers come rounded
        is_rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(is_rounded, text))
    return pl.DataFrame(columns)


def _only_sheet(grids: dict[str, pl.DataFrame]) -> pl.DataFrame:
    tables = [name for name, grid in grids.items() if grid.width > 1 and grid.height > 1]
    if len(tables) > 1:
        raise InputError(
            f"the workbook has data in the sheets {shown(tables)}. "
            f"Say which, such as sheet = {json.dumps(tables[0], ensure_ascii=False)}"
        )
    return grids[tables[0]] if tables else max(grids.values(), key=len, default=pl.DataFrame())
