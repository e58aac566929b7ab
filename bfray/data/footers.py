"""The lines under a table that are plainly not part of it."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from bfray.common.errors import Caution
from bfray.common.numbers import shown
from bfray.data.labels import DASHES, HINTS_AT_TOTAL, SAYS_TOTAL, matching
from bfray.data.rows import NAMES, names_in
from bfray.data.sums import left_out_totals
from bfray.data.values import rough_numbers

LONGEST_FOOTER = 100  # rows


def without_footer(
    frame: pl.DataFrame, roles: Sequence[str], notes: list[str], is_log: bool, may_be_total: bool
) -> pl.DataFrame:
    """A footer has no name from the rows above it. With `may_be_total`, it may hold a total."""
    start = frame.height
    names = names_in(frame) or roles
    totals = []
    stands_apart = True  # whether the rows from here down are set off from the data
    for index in range(frame.height - 1, max(0, frame.height - LONGEST_FOOTER), -1):
        row = frame.row(index, named=True)
        above = frame.head(index)
        if any((above[role] == row[role]).any() for role in names if row[role]):
            break
        filled = [role for role in roles if row[role]]
        if may_be_total and _is_total(row, above):
            totals.append(index)
        else:
            values = pl.Series([row[role] for role in filled if role not in NAMES], dtype=pl.String)
            is_like_data = rough_numbers(values).count() or any(
                (above[role] == row[role]).any() for role in filled
            )
            if is_like_data or (is_log and _may_be_a_decision(row, above)):
                break
            if not filled and not row["fault"]:
                stands_apart = True
            elif not (row["fault"] or is_log) and (len(filled) > 1 or len(roles) < 3):
                stands_apart = False
        if stands_apart:
            start = index
    if totals := [index for index in reversed(totals) if index >= start]:
        notes.append(left_out_totals(frame[totals]))
    words = pl.concat_str(
        pl.col(*roles, "remark").cast(pl.String), separator=" ", ignore_nulls=True
    )
    others = frame.slice(start).filter(~pl.col("row").is_in(frame["row"][totals].implode()))
    footer = others.select("row", "fault", text=words.str.strip_chars())
    footer = footer.filter((pl.col("text") != "") | pl.col("fault").is_not_null())
    if footer.is_empty():
        return frame.head(start) if totals else frame
    text = f": {shown(footer['text'][0])}" if footer["text"][0] else ""
    # One that follows the data at once and has every name may be a row that was cut short.
    kind = Caution if all(frame[role][start] for role in names) else str
    notes.append(kind(f"left out a footer, from row {footer['row'][0]} on{text}"))
    return frame.head(start)


def _may_be_a_decision(row: dict[str, Any], above: pl.DataFrame) -> bool:
    """Any row of the usual width may be one, except a lone remark such as "Source: our data"."""
    if row["fault"] or not row["filled"]:
        return False
    if row["filled"] > 1:
        return True
    is_set_off = not above["filled"][-1] and above["filled"][0] > 1
    return bool(row.get("arm")) and not is_set_off


def _is_total(row: dict[str, Any], above: pl.DataFrame) -> bool:
    """Say whether a log's last row is labelled as a total, and cannot be a decision."""
    names = pl.Series([row[role] for role in names_in(above)], dtype=pl.String)
    is_remarked = matching(pl.Series([row["remark"]], dtype=pl.String), SAYS_TOTAL).any()
    if not (is_remarked or matching(names, SAYS_TOTAL).any()):
        return False
    is_blank = names.is_in(["", *DASHES])
    # "Total,", "Total,All", or "Total" in another column beside empty names.
    if (is_blank | matching(names, HINTS_AT_TOTAL)).all() and (is_blank.any() or len(names) > 1):
        return True
    if "reward" not in row:
        return False
    # "Total,57" under rewards that add up to 57.
    rewards = rough_numbers(above["reward"])
    own = rough_numbers(pl.Series([row["reward"]]))[0]
    return bool(own and (rewards > 0).sum() > 1 and abs(own - rewards.sum()) <= 1e-3 * abs(own))
