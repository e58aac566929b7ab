"""The columns that the audit and a sweep read alike: names, times, weights, kinds and slots."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bfray.common.arrays import Floats, Integers
from bfray.common.errors import Caution, InputError
from bfray.common.numbers import shown
from bfray.data.cells import Cells
from bfray.data.columns import FileColumns
from bfray.data.labels import SAYS_TOTAL, matching
from bfray.data.lookup import with_lookup
from bfray.data.options import LogKeys
from bfray.data.rows import NAMES
from bfray.data.values import places, read_weight_cells

ONLY_GROUP = "all"
MAY_BE_EMPTY = ("weight", "kind", "id")

_WITHOUT_GROUPS = (
    "; or group = false to run all arms as one group; "
    'or groups_from = "..." if another file has the groups'
)
_MAY_MARK_MISSING = r"(?i)^\W*(?:n/?a|nan|none|null|unknown|unassigned|blank|not set|\\N|[?-])\W*$"
_LARGEST_TABLE = 1 << 24  # pairs of a group and a name that are numbered by direct look-up


class LoggedArms(NamedTuple):
    names: pl.DataFrame  # each arm's `group` and `arm`, in the order of their first rows
    of_row: Integers  # each row's place in `names`


def known_titles(keys: LogKeys) -> list[str]:
    """Give the columns by which to know the header, should something stand above it."""
    group = None if keys.groups_from else keys.group
    return [title for title in (group, keys.arm, keys.reward, keys.count) if title]


def shared_positions(cells: Cells, keys: LogKeys) -> dict[str, int]:
    """Give the position of each column in use, apart from those of rewards and counts."""
    positions = {}
    if keys.group and not keys.groups_from:
        positions["group"] = cells.position("group", keys.group, _WITHOUT_GROUPS)
    positions["arm"] = cells.position("arm", keys.arm)
    for number, title in enumerate(keys.time or (), 1):
        positions["time" if number == 1 else f"time {number}"] = cells.position("time", title)
    is_looked_up = keys.groups_from and keys.weight and cells.find(keys.weight) is None
    others = {
        "weight": None if is_looked_up else keys.weight,
        "kind": keys.kind,
        "slot": keys.slot,
        "id": keys.id,
    }
    return positions | {role: cells.position(role, t) for role, t in others.items() if t}


def counted_positions(
    cells: Cells, count: str, reward: str | None, is_label: bool
) -> dict[str, int]:
    """Rows that stand for several rounds are a table's trials, and their rewards its successes."""
    positions = {"trials": cells.position("count", count)}
    if reward:
        positions["reward" if is_label else "successes"] = cells.position("reward", reward)
    return positions


def with_groups(columns: FileColumns, keys: LogKeys, folder: Path, is_log: bool) -> FileColumns:
    if keys.groups_from:
        columns = with_lookup(columns, keys, keys.groups_from, folder, is_log)
    if "group" in columns:
        return columns
    return replace(columns, frame=columns.frame.with_columns(group=pl.lit(ONLY_GROUP)))


def numbered(cells: pl.Series) -> tuple[pl.Series, Integers]:
    """List the distinct texts in the order of their first rows, and each row's place there."""
    distinct = cells.unique(maintain_order=True)
    return distinct, places(cells, distinct).to_numpy().astype(np.int64)


def number_arms(columns: FileColumns) -> LoggedArms:
    """An arm is known by its group and its name together."""
    (groups, pairs), (names, name_of_row) = (numbered(columns.frame[role]) for role in NAMES)
    pairs *= len(names)
    pairs += name_of_row
    distinct = pl.Series(pairs).unique(maintain_order=True).to_numpy()
    if (size := len(groups) * len(names)) <= _LARGEST_TABLE:
        table = np.empty(size, np.int64)
        table[distinct] = np.arange(len(distinct))
        of_row = table[pairs]
    else:
        of_row = pl.Series(pairs).replace_strict(distinct, np.arange(len(distinct))).to_numpy()
    listed = {"group": groups[distinct // len(names)], "arm": names[distinct % len(names)]}
    return LoggedArms(pl.DataFrame(listed), of_row)


def read_weights(columns: FileColumns, arms: LoggedArms) -> Floats | None:
    """Give each arm's weight, which may be written on just some of its rows."""
    if "weight" not in columns:
        return None
    column = columns["weight"]
    of_row = read_weight_cells(column).to_numpy()
    is_given = ~np.isnan(of_row)
    weights = np.full(arms.names.height, np.nan)
    weights[arms.of_row[is_given][::-1]] = of_row[is_given][::-1]
    if len(lacking := arms.names["arm"].filter(np.isnan(weights))):
        raise InputError(
            f"column {column.name!r} has no weight for {shown(lacking.to_list())}. "
            "Give each arm one, such as 1"
        )
    column.refuse(
        pl.Series(is_given & (of_row != weights[arms.of_row])),
        "differs from the weight on that arm's first row. Keep one weight for each arm",
    )
    return weights


def doubts_about_names(arms: pl.DataFrame, are_totals_kept: bool) -> list[str]:
    notes: list[str] = []
    for role in NAMES:
        names = arms[role].unique(maintain_order=True)
        keys = names.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        if alike := names.filter(keys.is_duplicated()).sort().to_list():
            note = f"these {role}s look alike and are kept apart: {shown(alike)}"
            notes.append(Caution(note) if role == "group" else note)
        for name in names.filter(names.str.contains(_MAY_MARK_MISSING)).head(3):
            way_out = f'If it marks a missing value, set missing = ["{name}"]'
            notes.append(f"{name!r} is read as a name. {way_out}")
        for name in names.filter(matching(names, SAYS_TOTAL) & are_totals_kept).head(3):
            way_out = f'If its rows are totals, set missing = ["{name}"]'
            notes.append(f"{name!r} is read as a name. {way_out}")
    return [*dict.fromkeys(notes)]
