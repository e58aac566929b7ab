"""CSV and its kin, a block at a time, wherever the header is and however it is delimited."""

import csv
import io
from collections import deque
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import chain, islice

import polars as pl
import pyarrow as pa
import pyarrow.csv

from bfray.common.errors import InputError
from bfray.data.cells import HEADER_SEARCH_ROWS, Cells, likeliest_header, numbered

_DELIMITERS = ",;\t|"
_LONGEST_CELL = 1 << 24
_MEND_QUOTE = 'Close it, and write a quote within a cell as ""'


def delimited_cells(
    blocks: Callable[[], Iterator[str]], names: Collection[str], delimiter: str | None
) -> Cells:
    # The default of 128 kB is less than an email in a column that is not even used.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    lines = list(islice(chain.from_iterable(map(io.StringIO, blocks())), HEADER_SEARCH_ROWS))
    candidates = list(_possible_headers(lines, delimiter or _DELIMITERS))
    header, mark, row, end = candidates[likeliest_header((c[0] for c in candidates), names)]
    skipped = sum(map(len, lines[:end]))
    return Cells(header, lambda _: _batches(_after(blocks(), skipped), mark, header, row), mark)


def _possible_headers(
    lines: list[str], delimiters: str
) -> Iterator[tuple[list[str], str, int, int]]:
    """Give each candidate's cells, its delimiter, and its first and last line's numbers."""
    for start in range(len(lines)):
        for delimiter in delimiters:
            reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
            with suppress(csv.Error):
                cells = [cell.strip() for cell in next(reader)]
                yield cells, delimiter, start + 1, start + reader.line_num


def _after(blocks: Iterator[str], characters: int) -> Iterator[str]:
    for block in blocks:
        if len(block) > characters:
            yield block[characters:]
        characters = max(0, characters - len(block))


def _batches(
    blocks: Iterator[str], delimiter: str, header: list[str], last_row: int
) -> Iterator[pl.DataFrame]:
    for block in blocks:
        batch = _regular_rows(block, delimiter, header, last_row + 1)
        if batch is None:
            rows = _rows(block, blocks, delimiter, last_row + 1)
            batch = _irregular_rows(rows, delimiter, header, last_row + 1)
        if not header[-1]:
            past = batch.filter(pl.col(str(len(header) - 1)).str.strip_chars() != "")["row"]
            if len(past):
                raise InputError(
                    f"row {past[0]} has a value past the header's last name. "
                    f"Name that column, or quote any cell with {delimiter!r} in it"
                )
        last_row += batch.height
        yield batch


def _regular_rows(
    block: str, delimiter: str, header: list[str], first_row: int
) -> pl.DataFrame | None:
    """Read rows that have every cell in the fast way. Give None for anything else."""
    if not delimiter.isascii():  # Arrow takes only a delimiter of one byte.
        return None
    if '"' in block:
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        last_cells = next(csv.reader([last_line[-100_000:]], delimiter=delimiter))
        if f'{delimiter} "' in block or "\n" in "".join(last_cells):  # the next block closes it
            return None
    names = [str(i) for i in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block.encode()),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 26),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    batch = pl.DataFrame(table)
    lines = block.count("\n") + (not block.endswith("\n"))
    if batch.height < lines and not _has_sound_long_rows(
        batch, block, delimiter, _cells_needed(header)
    ):
        return None
    return numbered(batch, range(batch.width), first_row)


def _has_sound_long_rows(batch: pl.DataFrame, block: str, delimiter: str, least: int) -> bool:
    """Arrow forgives a stray quote, so rows of several lines are read again strictly."""
    spans = batch.select(pl.sum_horizontal(pl.all().str.count_matches("\n", literal=True)) + 1)
    ends = spans.to_series().cum_sum()
    is_long = spans.to_series() > 1
    lines = block.split("\n")
    for end, span in zip(ends.filter(is_long), spans.to_series().filter(is_long), strict=True):
        text = "\n".join(lines[end - span : end])
        try:
            cells = next(csv.reader([text], delimiter=delimiter, strict=True))
        except csv.Error:
            return False
        if any(_holds_rows(cell, delimiter, least) for cell in cells):
            return False
    return True


def _irregular_rows(
    rows: Iterator[list[str]], delimiter: str, header: list[str], first_row: int
) -> pl.DataFrame:
    width = len(header)
    least = _cells_needed(header)
    cells: list[str] = []
    faults: list[str | None] = []
    widths: list[int | None] = []
    for number, row in enumerate(rows, first_row):
        text = "".join(row)
        if "\n" in text and any(_holds_rows(cell, delimiter, least) for cell in row):
            raise InputError(
                f"row {number} has a quote that seems to swallow the rows after it. {_MEND_QUOTE}"
            )
        is_ragged = (len(row) < least and text.strip()) or "".join(row[width:]).strip()
        faults.append(
            f"has {len(row)} cells and the header has {least}. Complete or remove the row, "
            f"and quote any cell with {delimiter!r} in it"
            if is_ragged
            else None
        )
        widths.append(min(len(row), width) if is_ragged else None)
        cells += row if len(row) == width else (row + [""] * width)[:width]
    batch = pl.DataFrame([pl.Series(str(i), cells[i::width], pl.String) for i in range(width)])
    return numbered(batch, range(width), first_row).with_columns(
        fault=pl.Series(faults, dtype=pl.String), width=pl.Series(widths, dtype=pl.UInt32)
    )


def _cells_needed(header: list[str]) -> int:
    """Say how many cells a row needs."""
    return max(i for i, name in enumerate(header) if name) + 1


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Say whether a cell has more lines, each with as many delimiters as a row has."""
    return {line.count(delimiter) for line in cell.split("\n")[1:]} == {width - 1}


def _rows(block: str, later: Iterator[str], delimiter: str, number: int) -> Iterator[list[str]]:
    """Read the rows of `block`, and those of the next block if a quoted cell runs on into it."""
    waiting = deque(io.StringIO(block))

    def lines() -> Iterator[str]:
        while waiting:
            yield waiting.popleft()
            if not waiting:
                waiting.extend(io.StringIO(next(later, "")))

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        while waiting:
            yield next(reader)
            number += 1
    except csv.Error as error:
        raise InputError(
            f"row {number} has a stray or unclosed quote ({error}). {_MEND_QUOTE}"
        ) from None
