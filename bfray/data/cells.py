"""A table's cells as text, wherever its header is and however it is delimited."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.csv

from bfray.common.errors import InputError, unknown
from bfray.common.text import UnknownEncodingError, decode, read_bytes
from bfray.data.options import FileTable

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_LINES = 100


@dataclass(frozen=True)
class Cells:
    """`frame` has a column for each of `header`, named by position, and `row` for messages."""

    header: list[str]
    frame: pl.DataFrame
    delimiter: str | None

    def find(self, name: str) -> int | None:
        """The column of that name, whatever its case and spacing."""
        found = [i for i, cell in enumerate(self.header) if _key(cell) == _key(name)]
        if len(found) > 1:
            found = [i for i in found if self.header[i] == name]
            if len(found) != 1:
                raise InputError(f"several columns are named {name!r}. Rename all but one")
        return found[0] if found else None


def missing_column(option: str, name: str, header: Sequence[str]) -> InputError:
    error = unknown("column", name, header)
    return InputError(f'{error}. Set {option} = "..." to the column to use')


def read_cells(path: Path, spec: FileTable, notes: list[str]) -> Cells:
    data = read_bytes(path)
    if data.startswith(b"PAR1"):
        return _parquet(data)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("this is a workbook or an archive. Save it as CSV, TSV or Parquet")
    text = _text(data, spec.encoding, notes)
    header, delimiter, header_row, body = _find_header(text, spec)
    frame = _regular_rows(body, delimiter, len(header))
    if frame is None:
        frame = _irregular_rows(body, delimiter, header, header_row)
    frame = frame.with_row_index("row", header_row + 1)
    if not header[-1] and len(rows := frame.filter(pl.nth(-1).str.strip_chars() != "")["row"]):
        raise InputError(
            f"row {rows[0]} has a value past the header's last name. "
            f"Name that column, or quote any cell with {delimiter!r} in it"
        )
    return Cells(header, frame, delimiter)


def _key(name: str) -> str:
    return re.sub(r"[\s_\-\u200b\ufeff]+", " ", unicodedata.normalize("NFKC", name)).strip().lower()


def _parquet(data: bytes) -> Cells:
    try:
        frame = pl.read_parquet(io.BytesIO(data))
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"the Parquet file is damaged ({error}). Export it again") from None
    header = frame.columns
    frame.columns = [str(i) for i in range(frame.width)]
    return Cells(header, frame.with_row_index("row", 1), None)


def _text(data: bytes, encoding: str | None, notes: list[str]) -> str:
    try:
        return decode(data, encoding)
    except UnknownEncodingError as error:
        # Western text has lone accents. Runs of high bytes mean another script, or UTF-8 mixed in.
        if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", data):
            raise InputError(f'{error}, or set encoding = "cp1251" or the like') from None
    notes.append('the file is not UTF-8 and was read as "cp1252"; set encoding if names look wrong')
    return decode(data, "cp1252")


def _find_header(text: str, spec: FileTable) -> tuple[list[str], str, int, str]:
    """The first row naming the group and arm columns, its delimiter and number, and the rest."""
    *lines, _ = (text[: 1 << 22] + "\n").split("\n", _HEADER_SEARCH_LINES)
    wanted = {_key(spec.group), _key(spec.arm)}
    best: tuple[tuple[int, int], list[str]] = ((0, 0), [])
    for number, line in enumerate(lines, 1):
        for delimiter in spec.delimiter or _DELIMITERS:
            try:
                row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            header = [cell.strip() for cell in row]
            matches = len(wanted & {_key(cell) for cell in header})
            if matches == len(wanted) and len(header) > 1:
                return header, delimiter, number, text[sum(map(len, lines[:number])) + number :]
            if (score := (matches, sum(map(bool, header)))) > best[0]:
                best = score, header
    if not best[1]:
        raise InputError("the file is empty. It needs a header and at least one row")
    option = "arm" if _key(spec.group) in map(_key, best[1]) else "group"
    raise missing_column(option, getattr(spec, option), best[1])


def _regular_rows(body: str, delimiter: str, width: int) -> pl.DataFrame | None:
    """The fast way, for a row a line with every cell present. None for anything else."""
    if not body or f'{delimiter} "' in body:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = body.count("\n") + (not body.endswith("\n"))
    return pl.DataFrame(table) if table.num_rows == lines else None


def _irregular_rows(body: str, delimiter: str, header: list[str], header_row: int) -> pl.DataFrame:
    width = len(header)
    least = max(i for i, name in enumerate(header) if name) + 1
    columns: list[list[str]] = [[] for _ in header]
    for number, row in _rows(body, delimiter, header_row):
        if (len(row) < least and "".join(row).strip()) or "".join(row[width:]).strip():
            raise InputError(
                f"row {number} has {len(row)} cells and the header has {least}. "
                f"Complete or remove the row, and quote any cell with {delimiter!r} in it"
            )
        for cell in row:
            if "\n" in cell and _holds_rows(cell, delimiter, least):
                raise InputError(
                    f"row {number} has a quote that seems to swallow the rows after it. "
                    'Close it, and write a quote within a cell as ""'
                )
        for column, cell in zip(columns, row + [""] * (width - len(row)), strict=False):
            column.append(cell)
    return pl.DataFrame([pl.Series(str(i), cells, pl.String) for i, cells in enumerate(columns)])


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether each line after a cell's first has as many delimiters as a row has."""
    return all(line.count(delimiter) == width - 1 for line in cell.split("\n")[1:])


def _rows(body: str, delimiter: str, number: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            number += 1
            yield number, row
    except csv.Error as error:
        raise InputError(
            f"row {number + 1} has a stray or unclosed quote ({error}). "
            'Close it, and write a quote within a cell as ""'
        ) from None
