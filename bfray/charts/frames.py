"""The data of a chart. Column names are ours alone, so a user's text is only ever a value."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from bfray.common.arrays import Floats
from bfray.common.statistics import ENDS, RISK, Estimate

FrameRow = dict[str, Any]


def interval(samples: Floats, prefix: str = "") -> FrameRow:
    """Give the mean over seeds and its 95% interval, as three columns."""
    (row,) = rows_of(Estimate.of(samples[np.newaxis]), prefix)
    return row


def rows_of(estimates: Estimate, prefix: str = "", risk: float = RISK) -> list[FrameRow]:
    """Give each of several means and the ends of its interval, as three columns."""
    names = [prefix + end for end in ENDS]
    ends = np.column_stack(estimates.interval(risk)).tolist()
    return [dict(zip(names, own, strict=True)) for own in ends]


def frame_of(rows: Iterable[Mapping[str, Any]]) -> pl.DataFrame:
    """Make a frame of rows whose values may be equally long arrays, laid one under another.

    A number that is not finite becomes null, since no chart can draw it.
    """
    columns: dict[str, list[Any]] = {}
    for row in rows:
        length = max(len(v) if isinstance(v, np.ndarray) else 1 for v in row.values())
        for name, value in row.items():
            values = value.tolist() if isinstance(value, np.ndarray) else [value] * length
            columns.setdefault(name, []).extend(values)
    floats = pl.col(pl.Float64)
    return pl.DataFrame(columns).with_columns(pl.when(floats.is_finite()).then(floats))


def distinct(frame: pl.DataFrame, column: str) -> list[Any]:
    return frame[column].unique(maintain_order=True).to_list()
