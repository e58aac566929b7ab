"""The cells of frames, Parquet and JSON Lines."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any
from uuid import UUID

import polars as pl
import pyarrow as pa

from bfray.common.errors import InputError
from bfray.common.numbers import shown
from bfray.data.cells import Cells, name_key, numbered

_BATCH_ROWS = 1 << 18
_CONSTANTS = {"NaN": None, "Infinity": "inf", "-Infinity": "-inf"}
_UNREADABLE = (pl.exceptions.PolarsError, pa.ArrowException, OSError)


def frame_cells(frame: Any) -> Cells:
    if hasattr(frame, "iloc"):
        return _pandas_cells(frame)
    try:
        if not isinstance(frame, pl.DataFrame | pl.LazyFrame):
            table = pa.table(frame)
            return _arrow_cells(table.schema, lambda _: table.to_batches(_BATCH_ROWS), _bad_frame)
        lazy = frame.lazy()
        schema = lazy.collect_schema()
    except (*_UNREADABLE, TypeError, ValueError) as error:
        raise _bad_frame(error) from None

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = [i for i, dtype in enumerate(schema.dtypes()) if i in wanted or dtype == pl.String]
        try:
            read = lazy.select(pl.nth(used)).collect_batches()
            yield from _numbered_batches(
                (pl.DataFrame([*map(_from_polars, b)]) for b in read), used
            )
        except _UNREADABLE as error:
            raise _bad_frame(error) from None

    return Cells(schema.names(), batches)


def parquet_cells(stream: IO[bytes]) -> Cells:
    import pyarrow.parquet

    def damaged(error: Exception) -> InputError:
        return InputError(f"the Parquet file is damaged ({error}). Export it again")

    try:
        file = pyarrow.parquet.ParquetFile(stream)
        schema = file.schema_arrow
    except _UNREADABLE as error:
        raise damaged(error) from None
    return _arrow_cells(schema, lambda names: file.iter_batches(_BATCH_ROWS, None, names), damaged)


def json_cells(blocks: Callable[[], Iterator[str]], names: Collection[str]) -> Cells:
    """The header is every key in the first block, and in any that first has one of `names`."""
    records: list[dict[str, Any]] = []
    unseen = set(names)
    line = 1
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

    def batches(_wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = [i for i, key in enumerate(header) if key not in nested]
        schema = {header[position]: pl.String for position in used}
        first = 1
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

    def typed_text(position: int, cells: pl.Series) -> pl.Series:
        is_text = any(isinstance(record.get(header[position]), str) for record in records)
        return cells if is_text else cells.clear()

    positions = frozenset(map(header.index, nested))
    return Cells(header, batches, nested=positions, typed_text=typed_text)


def _bad_frame(error: Exception) -> InputError:
    return InputError(f"it cannot be read ({error}). Give a Polars, pandas or Arrow table")


def _pandas_cells(frame: Any) -> Cells:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame

    def series(position: int) -> pl.Series:
        column = frame.iloc[:, position]
        try:
            if not str(column.dtype).startswith(("period", "interval")):
                return _from_arrow(pa.array(column, from_pandas=True)).rename(str(position))
        except (*_UNREADABLE, OverflowError, TypeError, ValueError):
            pass  # It holds several kinds of value.
        return pl.Series(str(position), column.map(str).where(column.notna(), "").tolist())

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        used = [i for i, dtype in enumerate(frame.dtypes) if i in wanted or dtype.kind == "O"]
        return _numbered_batches(
            pl.DataFrame(list(map(series, used))).iter_slices(_BATCH_ROWS), used
        )

    def first_rows(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        return _pandas_cells(frame.head(_BATCH_ROWS // 16)).batches(wanted)

    return Cells([str(name) for name in frame.columns], batches, unchecked=first_rows)


def _arrow_cells(
    schema: Any,
    read: Callable[[Sequence[str]], Iterable[Any]],
    explained: Callable[[Exception], InputError],
) -> Cells:
    """`read` gives batches with at least the named columns."""
    names = schema.names
    text_types = (pa.string(), pa.large_string(), pa.string_view())

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        is_text = [f.type in text_types and names.count(f.name) == 1 for f in schema]
        used = [i for i in range(len(names)) if i in wanted or is_text[i]]

        def converted(batch: Any) -> pl.DataFrame:
            columns = (batch.column(batch.schema.names.index(names[i])) for i in used)
            return pl.DataFrame(dict(zip(map(str, used), map(_from_arrow, columns), strict=True)))

        try:
            yield from _numbered_batches(map(converted, read([names[i] for i in used])), used)
        except _UNREADABLE as error:
            raise explained(error) from None

    nested = frozenset(i for i, field in enumerate(schema) if pa.types.is_nested(field.type))
    return Cells(names, batches, nested=nested)


def _from_arrow(array: Any) -> pl.Series:
    """The types that Polars lacks, or fails on, become text."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _from_arrow(array.cast(kind.storage_type))
    if pa.types.is_dictionary(kind):
        return _from_arrow(array.cast(kind.value_type))
    has_offset = pa.types.is_timestamp(kind) and (kind.tz or "").startswith(("+", "-"))
    if has_offset or (pa.types.is_decimal(kind) and kind.bit_width != 128):
        array = array.cast(pa.string())
    return _from_polars(pl.Series(array))


def _from_polars(cells: pl.Series) -> pl.Series:
    """Bytes are a UUID or text, and an object such as a UUID is its own text."""
    if cells.dtype == pl.Object and all(isinstance(cell, UUID | None) for cell in cells):
        return pl.Series(cells.name, [cell and str(cell) for cell in cells], pl.String)
    if cells.dtype != pl.Binary:
        return cells
    with suppress(*_UNREADABLE):
        return cells.cast(pl.String) if (cells.bin.size() != 16).any() else _as_uuids(cells)
    return cells.bin.encode("hex")


def _as_uuids(cells: pl.Series) -> pl.Series:
    return cells.bin.encode("hex").str.replace("(.{8})(.{4})(.{4})(.{4})", "${1}-${2}-${3}-${4}-")


def _numbered_batches(batches: Iterator[pl.DataFrame], used: list[int]) -> Iterator[pl.DataFrame]:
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
