"""Steps that all the readers take with a frame of rows."""

from collections.abc import Sequence
from itertools import pairwise

import polars as pl

from bfray.common.numbers import shown

NAMES = ("group", "arm")
_MOST_SLICES = 1000


def names_in(frame: pl.DataFrame) -> list[str]:
    return [role for role in NAMES if role in frame.columns]


def without_rows(frame: pl.DataFrame, is_dropped: pl.Series) -> pl.DataFrame:
    """If the dropped rows are few, the rest are not copied."""
    if is_dropped.sum() > _MOST_SLICES:
        return frame.filter(~is_dropped)
    cuts = [-1, *is_dropped.arg_true(), frame.height]
    return pl.concat([frame.slice(a + 1, b - a - 1) for a, b in pairwise(cuts)], rechunk=False)


def described(rows: pl.DataFrame, columns: Sequence[str] = ()) -> str:
    """Give the first few rows' names, or their texts in `columns`, for a message."""
    texts = rows.select(columns or names_in(rows)).unique(maintain_order=True).head(12)
    return shown(["/".join(filter(None, text)) or "no name" for text in texts.iter_rows()])
