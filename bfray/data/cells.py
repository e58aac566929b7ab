"""A table of any format: its header, and its rows a batch at a time."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import polars as pl

from bfray.common.errors import InputError, unknown

HEADER_SEARCH_ROWS = 100

Batches = Callable[[Collection[int]], Iterator[pl.DataFrame]]


def _string_cells(_position: int, cells: pl.Series) -> pl.Series:
    return cells if cells.dtype == pl.String else pl.Series(dtype=pl.String)


@dataclass(frozen=True)
class Cells:
    """`batches(positions)` has at least those columns and the ones of text, named by position.

    It also has `row`, for messages. Where a row does not fit the header, `fault` says why and
    `width` is its number of cells.
    """

    header: list[str]
    batches: Batches
    delimiter: str | None = None
    nested: frozenset[int] = frozenset()  # the columns that are known to hold lists or objects
    flaw: InputError | None = None  # why some characters are unreadable, if any are
    unchecked: Batches | None = None  # for a mere look, where `batches` would check or cost more
    # Of a column's cells, those that the file stores as text and not as numbers.
    typed_text: Callable[[int, pl.Series], pl.Series] = _string_cells
    day_zero: date | None = None  # In a workbook, a date is the number of days since this one.

    def find(self, name: str) -> int | None:
        """Find the column of that name, whatever its case and spacing."""
        found = [i for i, cell in enumerate(self.header) if name_key(cell) == name_key(name)]
        if len(found) > 1:
            found = [i for i in found if self.header[i] == name]
            if len(found) != 1:
                raise InputError(f"several columns are named {name!r}. Rename all but one")
        return found[0] if found else None

    def position(self, role: str, name: str, other_ways: str = "") -> int:
        if (position := self.find(name)) is None:
            error = unknown("column", name, filter(None, self.header), len(self.header))
            raise InputError(f'{error}. Set {role} = "..." to the column to use{other_ways}')
        return position


def not_plain(name: str) -> InputError:
    return InputError(f"column {name!r} is not plain values. Flatten it")


def name_key(name: str) -> str:
    return re.sub(r"[\s_\-\u200b\ufeff]+", " ", unicodedata.normalize("NFKC", name)).strip().lower()


def title_words(title: str) -> list[str]:
    """Split a title such as "ticketID (old)" into words, without what is in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"\(.*\)", "", title))
    return re.findall(r"\w+", name_key(spaced))


def likeliest_header(rows: Iterable[Sequence[str]], names: Collection[str]) -> int:
    """Find the first row with all of `names`, or else with most of them and the most cells."""
    wanted = set(map(name_key, names))
    best = 0
    best_score = (False, 0, 0)
    for number, row in enumerate(rows):
        matches = len(wanted & set(map(name_key, row)))
        width = _width_as_header(row)
        if matches == len(wanted) > 0 and width > 1:
            return number
        if (score := (width > 1, matches, width)) > best_score:
            best = number
            best_score = score
    if not best_score[2]:
        raise InputError("the file is empty. It needs a header and at least one row")
    return best


def _width_as_header(row: Sequence[str]) -> int:
    """Count a row's titles. pandas and R leave those of a table's index empty, and they count."""
    filled = [position for position, cell in enumerate(row) if cell]
    is_unbroken = len(filled) > 1 and filled[-1] - filled[0] < len(filled)
    return filled[-1] + 1 if is_unbroken else len(filled)


def numbered(batch: pl.DataFrame, positions: Iterable[int], first_row: int) -> pl.DataFrame:
    batch.columns = [str(position) for position in positions]
    return batch.with_row_index("row", first_row)
