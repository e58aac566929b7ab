"""A file's history, cut into the periods that a sweep replays."""

import polars as pl

from bfray.common.errors import Caution, InputError, located
from bfray.common.limits import MAX_CELLS
from bfray.common.numbers import whole
from bfray.data.options import FileTable
from bfray.data.times import read_times, written_times
from bfray.data.values import Column

_FEW_REWARDS = 30  # rewards in a cell


def periods_of(columns: list[Column], spec: FileTable, arms: int, notes: list[str]) -> pl.Series:
    """Give each row's period. Each takes an equal number of the distinct times, to within one."""
    order = read_times(columns, spec.dates, notes).rank("dense").cast(pl.Int64) - 1
    name = " ".join(column.name for column in columns)
    texts = written_times(columns)
    count = times = int(order.to_numpy().max()) + 1
    if spec.periods is not None:
        with located("periods"):
            if (count := whole(spec.periods, 1, MAX_CELLS)) > times:
                raise InputError(
                    f"{name!r} has only {times:,} distinct times. Use at most that many"
                )
    if count * arms > MAX_CELLS:
        raise InputError(
            f"{count:,} periods of {arms:,} arms are past the limit of {MAX_CELLS:,} in all. "
            f"Set periods = {min(MAX_CELLS // arms, 20)} or the like"
        )
    first, last = (texts[(order == end).arg_true()[0]] for end in (0, times - 1))
    notes.append(f"replays {name!r} from {first} to {last} as {count:,} periods")
    return order * count // times


def usable_cells(cells: pl.DataFrame, has_counts: bool, notes: list[str]) -> pl.DataFrame:
    """Give the cells that have trials, with their periods numbered without a gap."""
    if "won" in cells:
        if over := (cells["won"] > cells["rows"]).sum():
            notes.append(
                f"{over:,} times an arm has more successes than trials in a period, and the excess "
                "is left out. Fewer periods would keep more of it"
            )
        cells = cells.with_columns(won=pl.min_horizontal("won", "rows"))
    kept = cells.filter(pl.col("rows") > 0)
    if idle := cells["period"].n_unique() - kept["period"].n_unique():
        notes.append(f"left out {idle:,} periods in which no arm has a trial")
    if has_counts and (usual := kept.select(pl.col("rows").median()).item()) < _FEW_REWARDS:
        notes.append(
            Caution(
                f"an arm's mean in a period typically rests on {usual:g} rows or trials, so chance "
                "is replayed as if it were change. Set periods to a smaller number"
            )
        )
    return kept.with_columns(pl.col("period").rank("dense").cast(pl.Int64) - 1)
