"""Each arm's group from a second file."""

from dataclasses import replace

import polars as pl

from bfray.common.errors import Caution, InputError, located
from bfray.common.numbers import shown
from bfray.data.columns import Columns, arm_names, take_columns
from bfray.data.options import Reading, Source, source_name
from bfray.data.sources import open_cells
from bfray.data.values import places

_IN_A_TABLE = ', as in groups_from = { file = "items.csv", arm = "id", group = "kind" }'


def with_groups(
    columns: Columns, source: Source, titles: dict[str, str], reading: Reading
) -> Columns:
    """Without the rows of arms that `source` gives no group."""
    name, frame = source_name(source), columns.frame
    arms = frame["arm"].unique(maintain_order=True)
    with located(f"groups_from: {name}"):
        listed = _read_groups(source, titles, reading, columns.notes)
        wanted = listed.frame.filter(_key(listed.frame["arm"]).is_in(_key(arms).implode()))
        if wanted.is_empty():
            raise InputError(
                f"it has none of the arms {shown(arms.head(5).to_list())}, but "
                f"{shown(listed.frame['arm'].head(5).to_list())}. Name the column that has them"
                + _IN_A_TABLE
            )
        pairs = wanted.with_columns(key=_key(wanted["arm"]))
        pairs = pairs.unique(["key", "group"], keep="first", maintain_order=True)
        replace(listed, frame=pairs)["arm"].refuse(
            ~pairs["key"].is_first_distinct(), "is in a second group. Keep one group for each arm"
        )
    groups = _key(arms).replace_strict(pairs["key"], pairs["group"], default=None)
    frame = frame.with_columns(group=groups.gather(places(frame["arm"], arms)))
    if lost := groups.null_count():
        rows = frame.filter(pl.col("group").is_null())
        columns.notes.append(
            Caution(
                f"dropped {lost:,} arms ({rows.height:,} rows) that have no group in {name}: "
                + arm_names(rows)
            )
        )
        frame = frame.drop_nulls("group")
    return replace(columns, frame=frame)


def _read_groups(
    source: Source, titles: dict[str, str], reading: Reading, notes: list[str]
) -> Columns:
    own: list[str] = []
    with open_cells(source, titles.values(), reading, own) as cells:
        positions = {role: cells.position(role, name, _IN_A_TABLE) for role, name in titles.items()}
        listed = take_columns(cells, positions, reading, own, has_sums=False)
    notes += [type(note)(f"{source_name(source)}: {note}") for note in own]
    return listed


def _key(arms: pl.Series) -> pl.Series:
    """A column of whole numbers with one gap is written 7.0 by pandas."""
    return arms.str.replace(r"^(\d+)\.0$", "$1")
