"""Sums that only their counts give away."""

import polars as pl

from bfray.common.errors import Caution, InputError
from bfray.common.numbers import shown
from bfray.data.rows import described, without_rows
from bfray.data.sums import may_be_sums, rough_counts


def without_unlabelled_sums(frame: pl.DataFrame, notes: list[str], only_warn: bool) -> pl.DataFrame:
    if "successes" not in frame.columns:
        return frame
    frame = _without_total(frame, notes, only_warn)
    if "group" not in frame.columns:
        _refuse_headings(frame)
    return frame


def _without_total(frame: pl.DataFrame, notes: list[str], only_warn: bool) -> pl.DataFrame:
    """Under a label of any language, the first or last row may be the sum of all others."""
    arms = frame["arm"]
    if frame.height < 3 or all((arms == arms[end]).sum() > 1 for end in (0, -1)):
        return frame
    counts = rough_counts(frame)
    halves = ((2 * cells - cells.sum()).abs() < 0.5 for cells in counts)
    is_total = next(halves) & next(halves) & (counts["successes"] > 0)
    if is_total.sum() != 1 or not (is_total[0] or is_total[-1]):
        return frame
    row = frame.filter(is_total)
    if (arms == row["arm"][0]).sum() > 1 or not row["arm"][0]:
        return frame
    has_a_group = "group" in frame.columns and (frame["group"] == row["group"][0]).sum() > 1
    if only_warn or frame.height == 3 or has_a_group:  # It may well be chance.
        notes.append(may_be_sums(row))
        return frame
    which = f"row {row['row'][0]}, {described(row)}"
    cause = "its counts are the sum of all other rows. If it is an arm, move it between them"
    notes.append(Caution(f"left out {which}: {cause}"))
    return without_rows(frame, is_total)


def _refuse_headings(frame: pl.DataFrame) -> None:
    """A compact pivot table has groups and arms in one column, each group above its parts."""
    headings = 0
    left = (0.0, 0.0)
    for trials, successes in rough_counts(frame).iter_rows():
        if left[0] == 0 and abs(left[1]) < 0.1 and trials:
            headings = headings + 1
            left = (trials, successes)
        elif (left := (left[0] - trials, left[1] - successes))[0] < 0:
            return
    is_tiled = left[0] == 0 and abs(left[1]) < 0.1 and 1 < headings < frame.height / 2
    if is_tiled and frame["arm"].n_unique() > headings:
        raise InputError(
            f"row {frame['row'][0]}, {shown(frame['arm'][0])}, and {headings - 1:,} more are the "
            "sums of the rows under them. Give groups a column of their own: "
            "in a pivot table, choose the tabular layout"
        )
