"""Each arm's group, or its weight, from a second file."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from bfray.common.errors import Caution, InputError, located
from bfray.common.numbers import shown
from bfray.data.columns import FileColumns, take_columns
from bfray.data.options import LogKeys, Lookup, Source, source_name, within
from bfray.data.rows import described
from bfray.data.sources import open_cells
from bfray.data.values import places, read_weight_cells

_IN_A_TABLE = ', as in groups_from = { file = "items.csv", arm = "id", group = "kind" }'


def with_lookup(
    columns: FileColumns, keys: LogKeys, lookup: Lookup, folder: Path, is_log: bool
) -> FileColumns:
    """Add the columns that the second file gives, and drop the rows of arms that it lacks."""
    titles = {"group": group} if (group := lookup.group or keys.group) else {}
    if keys.weight and "weight" not in columns:
        titles["weight"] = keys.weight
    if not titles:
        raise InputError("groups_from gives groups, and group = false says none. Remove one")
    source = within(folder, lookup.file)
    frame = columns.frame
    name = source_name(source)
    arms = frame["arm"].unique(maintain_order=True)
    reading = lookup.model_copy(update={"guess": lookup.guess and keys.guess})
    with located(f"groups_from: {name}"):
        listed = _read(source, {"arm": lookup.arm or keys.arm, **titles}, reading, is_log)
        if "weight" in listed:
            listed = _with_weights_rewritten(listed, columns.style.decimal or ".")
        columns.notes.extend(type(note)(f"{name}: {note}") for note in listed.notes)
        wanted = listed.frame.filter(_key(listed.frame["arm"]).is_in(_key(arms).implode()))
        if wanted.is_empty():
            raise InputError(
                f"it has none of the arms {shown(arms.head(5).to_list())}, but "
                f"{shown(listed.frame['arm'].head(5).to_list())}. Name the column that has them"
                + _IN_A_TABLE
            )
        wanted = wanted.with_columns(key=_key(wanted["arm"]))
        for role in titles:
            pairs = wanted.unique(["key", role], keep="first", maintain_order=True)
            cause = "is in a second group" if role == "group" else "has a second weight"
            replace(listed, frame=pairs)["arm"].refuse(
                ~pairs["key"].is_first_distinct(), f"{cause}. Keep one {role} for each arm"
            )
    found = (
        _key(arms)
        .to_frame("key")
        .join(wanted.unique("key", keep="first"), "key", "left", maintain_order="left")
    )
    arm_of_row = places(frame["arm"], arms)
    frame = frame.with_columns(found[role].gather(arm_of_row) for role in titles)
    first = next(iter(titles))
    incomplete = columns.incomplete
    if lost := found[first].null_count():
        rows = frame.filter(pl.col(first).is_null())
        columns.notes.append(
            Caution(
                f"dropped {lost:,} arms ({rows.height:,} rows) that have no {first} in {name}: "
                + described(rows)
            )
        )
        frame = frame.drop_nulls(first)
        incomplete = incomplete | {titles[first]: rows.height}
    given = {role: listed.titles[role] for role in titles}
    return replace(columns, frame=frame, titles=given | columns.titles, incomplete=incomplete)


def _read(source: Source, titles: dict[str, str], reading: Lookup, is_log: bool) -> FileColumns:
    notes: list[str] = []
    with open_cells(source, titles.values(), reading, notes) as cells:
        positions = {role: cells.position(role, name, _IN_A_TABLE) for role, name in titles.items()}
        return take_columns(
            cells, positions, reading, notes, is_log=is_log, may_be_empty=["weight"]
        )


def _with_weights_rewritten(listed: FileColumns, decimal: str) -> FileColumns:
    """Read in the second file's style, and written with the main file's decimal mark."""
    text = read_weight_cells(listed["weight"]).cast(pl.String).fill_null("")
    text = text.str.replace(".", decimal, literal=True)
    return replace(listed, frame=listed.frame.with_columns(weight=text))


def _key(arms: pl.Series) -> pl.Series:
    """A column of whole numbers with one gap is written 7.0 by pandas."""
    return arms.str.replace(r"^(\d+)\.0$", "$1")
