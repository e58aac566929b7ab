"""The cells of a workbook's one table."""

import io
import json
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import date
from itertools import groupby
from typing import Any, NamedTuple
from xml.etree import ElementTree

import polars as pl

from bfray.common.errors import Caution, InputError, unknown
from bfray.common.numbers import shown
from bfray.data.cells import HEADER_SEARCH_ROWS, Cells, likeliest_header, numbered

_CELL = re.compile(
    rb'<(?:\w+:)?c\b([^>]*?\br="([A-Z]+)(\d+)"[^>]*?)(?<!/)>(.*?)</(?:\w+:)?c>', re.S
)
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_VALUE = re.compile(rb"<(?:\w+:)?[vt]\b[^>/]*>([^<]+)")
_CALCULATE = "Open the workbook in a spreadsheet program, and save it again"


class _Formula(NamedTuple):
    cell: str  # such as D2
    row: int
    position: int  # among the sheet's columns, from the first that holds anything
    has_value: bool  # if so, it is a 0 that may only be a placeholder


def workbook_cells(
    data: bytes, names: Collection[str], sheet: str | None, notes: list[str]
) -> Cells:
    import fastexcel

    try:
        book = fastexcel.read_excel(data)
    except fastexcel.FastExcelError as error:
        raise InputError(f"the workbook cannot be read ({_cause(error)}). Save it again") from None
    if sheet and sheet not in book.sheet_names:
        raise unknown("sheet", sheet, book.sheet_names)
    grids = {}
    unreadable = []
    for name in [sheet] if sheet else book.sheet_names:
        try:
            grids[name] = _grid(book, name, bool(sheet))
        except fastexcel.FastExcelError as error:
            unreadable.append(f"the sheet {name!r} cannot be read ({_cause(error)})")
    if unreadable and not _tables(grids):
        raise InputError(f"{unreadable[0]}. Mend that cell, or save the sheet as CSV")
    sheet = _only_sheet(grids)
    notes += [Caution(f"{fault}, and {sheet!r} is used") for fault in unreadable]
    grid = grids[sheet]
    top = [[cell.strip() for cell in row] for row in grid.head(HEADER_SEARCH_ROWS).iter_rows()]
    number = likeliest_header(top, names)
    body = numbered(grid.slice(number + 1), range(grid.width), number + 2)

    def batches(wanted: Collection[int]) -> Iterator[pl.DataFrame]:
        formulas = _uncalculated_formulas(data, sheet)
        _check_formulas([f for f in formulas if f.position in wanted and f.row > number + 1], notes)
        yield body

    def typed_text(position: int, texts: pl.Series) -> pl.Series:
        # Read as booleans, numbers have a value and text has none.
        flags = _load(book, sheet, "boolean").to_polars().to_series(position)
        return texts.filter(flags.slice(number + 1).is_null())

    return Cells(
        top[number],
        batches,
        unchecked=lambda _: iter([body]),
        typed_text=typed_text,
        day_zero=_day_zero(data),
    )


def _day_zero(data: bytes) -> date:
    """Find the day from which the workbook counts. Old ones from a Mac start in 1904."""
    with suppress(KeyError, zipfile.BadZipFile):
        settings = zipfile.ZipFile(io.BytesIO(data)).read("xl/workbook.xml")
        if re.search(rb'date1904="(1|true)"', settings):
            return date(1904, 1, 1)
    return date(1899, 12, 30)


def _cause(error: Exception) -> str:
    return str(error).splitlines()[0]


def _load(book: Any, sheet: str, kind: str) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)


def _grid(book: Any, sheet: str, even_if_hidden: bool) -> pl.DataFrame:
    """Read every cell as text, from the sheet's first row on."""
    loaded = _load(book, sheet, "string")
    if not loaded.width or not (even_if_hidden or loaded.visible == "visible"):
        return pl.DataFrame()
    cells, faults = loaded.to_arrow_with_errors()
    texts = pl.DataFrame(cells).fill_null("").get_columns()
    # A formula's error comes as an empty cell, which could be taken for a 0.
    places = sorted(fault.offset_position[::-1] for fault in (faults.errors if faults else ()))
    for column, cells in groupby(places, key=lambda place: place[0]):
        texts[column].scatter([row for _, row in cells], "#N/A")
    columns = []
    for at, number in enumerate(_load(book, sheet, "float").to_polars()):
        text = texts[at]
        is_rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        text = number.cast(pl.String).zip_with(is_rounded, text)
        # A duration or a time of day comes as a moment just after the calendar's start.
        if (is_duration := text.str.contains(r"^(189|190)\d-\d\d-\d\d \d\d:")).any():
            lengths = _load(book, sheet, "duration").to_polars().to_series(at)
            text = _as_clock(lengths).zip_with(is_duration & lengths.is_not_null(), text)
        columns.append(text)
    return pl.DataFrame(columns)


def _as_clock(lengths: pl.Series) -> pl.Series:
    """Write lengths of time like 36:02:30.000, or -0:05:00.000."""
    signed = pl.lit(lengths.dt.total_milliseconds())
    sign = pl.when(signed < 0).then(pl.lit("-")).otherwise(pl.lit(""))
    total = signed.abs()
    parts = (total // 60_000 % 60, 2), (total // 1000 % 60, 2), (total % 1000, 3)
    padded = (part.cast(pl.String).str.zfill(digits) for part, digits in parts)
    text = pl.format("{}{}:{}:{}.{}", sign, total // 3_600_000, *padded)
    return pl.select(text).to_series().rename(lengths.name)


def _tables(grids: dict[str, pl.DataFrame]) -> list[str]:
    return [name for name, grid in grids.items() if grid.width > 1 and grid.height > 1]


def _only_sheet(grids: dict[str, pl.DataFrame]) -> str:
    if len(tables := _tables(grids)) > 1:
        raise InputError(
            f"the workbook has data in the sheets {shown(tables)}. "
            f"Say which, such as sheet = {json.dumps(tables[0], ensure_ascii=False)}"
        )
    if not grids:
        raise InputError("the workbook has no sheet. Check the file")
    return tables[0] if tables else max(grids, key=lambda name: grids[name].height)


def _check_formulas(formulas: list[_Formula], notes: list[str]) -> None:
    for formula in formulas:
        if not formula.has_value:
            raise InputError(
                f"row {formula.row}: the formula in {formula.cell} was never calculated. "
                + _CALCULATE
            )
    if formulas:
        notes.append(
            Caution(
                f"{len(formulas):,} formulas are read as 0, but may never have been calculated "
                f"(the first is in {formulas[0].cell}). {_CALCULATE}"
            )
        )


def _uncalculated_formulas(data: bytes, sheet: str) -> list[_Formula]:
    """Programs that write formulas cannot calculate them, and store nothing or 0 as the value.

    The library that reads the cells shows neither, so this looks at the sheet's XML.
    """
    xml = b""
    # Only .xlsx has these parts. The other formats come from spreadsheet programs.
    with suppress(KeyError, StopIteration, zipfile.BadZipFile, ElementTree.ParseError):
        archive = zipfile.ZipFile(io.BytesIO(data))
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        xml = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    if not _FORMULA.search(xml):
        return []
    awaits_calculation = any(e.get("fullCalcOnLoad") in ("1", "true") for e in book)
    found = []
    first_column = 1 << 20
    for attributes, letters, row, content in map(re.Match.groups, _CELL.finditer(xml)):
        column = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
        if value := _VALUE.search(content):
            first_column = min(first_column, column)
        is_doubtful = (
            awaits_calculation and value[1] == b"0" if value else b'"str"' not in attributes
        )
        if is_doubtful and _FORMULA.search(content):
            found.append(_Formula((letters + row).decode(), int(row), column, bool(value)))
    return [formula._replace(position=formula.position - first_column) for formula in found]
