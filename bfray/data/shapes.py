"""The three shapes of file, as rows of numbers: a log, counts and means."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import polars as pl

from bfray.common.errors import InputError, located
from bfray.common.numbers import real, shown
from bfray.data.cells import Cells
from bfray.data.columns import Columns, take_columns
from bfray.data.lookup import with_groups
from bfray.data.options import FileTable, Source, within
from bfray.data.sources import open_cells
from bfray.data.sums import NAMES
from bfray.data.values import Column, places, read_counts, read_rewards, read_successes

SHAPES = (("reward",), ("trials", "successes"), ("mean",))
ONLY_GROUP = "all"

_OPTIONS_OF = {
    "reward": ("success", "scale", "min_rows", "empty", "uncertain"),
    "trials": ("min_rows", "rewards", "add_up", "empty", "uncertain"),
    "mean": ("scale", "rewards"),
}
_WITHOUT_GROUPS = (
    "; or group = false to run all arms as one group; "
    'or groups_from = "..." if another file has the groups'
)


class Rows(NamedTuple):
    names: pl.DataFrame  # each arm's `number`, `group` and `arm`, in the order of first rows
    values: pl.DataFrame  # each row's arm `number`, and its `reward`, or `won` out of `rows`
    columns: Columns  # of the rows' text, only times and successes are still held


def read_rows(source: Source, spec: FileTable, folder: Path) -> Rows:
    notes: list[str] = []
    names = [*NAMES] if spec.group and not spec.groups_from else ["arm"]
    known_by = [title for role in chain(names, *SHAPES) if (title := getattr(spec, role))]
    with open_cells(source, known_by, spec, notes) as cells:
        columns = take_columns(cells, _choose_columns(cells, names, spec), spec, notes)
    if lookup := spec.groups_from:
        if not (group := lookup.group or spec.group):
            raise InputError("groups_from gives groups, and group = false says none. Remove one")
        titles = {"group": group, "arm": lookup.arm or spec.arm}
        columns = with_groups(columns, within(folder, lookup.file), titles, lookup)
    elif not spec.group:
        columns = replace(columns, frame=columns.frame.with_columns(group=pl.lit(ONLY_GROUP)))
    groups, arms = (columns.frame[role] for role in NAMES)
    number = places(groups, groups.unique()).cast(pl.UInt64) * 2**32 + places(arms, arms.unique())
    listed = columns.frame.select(*NAMES, number=number)[number.arg_unique()]
    values = number.to_frame("number").with_columns(**_numbers(columns, number, spec))
    held = columns.frame.drop(*NAMES, "reward", "mean", "trials", strict=False)
    return Rows(listed, values, replace(columns, frame=held))


def _choose_columns(cells: Cells, names: list[str], spec: FileTable) -> dict[str, int]:
    positions = {
        role: cells.position(role, getattr(spec, role), _WITHOUT_GROUPS * (role == "group"))
        for role in names
    }
    shapes = [shape for shape in SHAPES if any(getattr(spec, role) for role in shape)]
    if not shapes:
        shapes = [s for s in SHAPES if all(cells.find(role) is not None for role in s)]
    if not shapes:
        halves = [shape for shape in SHAPES if any(cells.find(r) is not None for r in shape)]
        shapes = halves or [("reward",)]
    if len(shapes) > 1:
        options = " or ".join(f'{shape[0]} = "..."' for shape in shapes)
        raise InputError(f"the columns fit more than one shape of file. Set just one of {options}")
    shape = shapes[0]
    if shape == ("mean",) and spec.uncertain:
        raise InputError(
            "uncertain needs to know how many rewards each mean rests on. "
            "Give trials and successes, or a log"
        )
    for option in chain.from_iterable(_OPTIONS_OF.values()):
        if option in spec.model_fields_set - {"uncertain", *_OPTIONS_OF[shape[0]]}:
            raise InputError(f"{option} does not apply to a {shape[0]} column. Remove it")
    for role in (*shape, "time") if spec.time else shape:
        positions[role] = cells.position(role, getattr(spec, role) or role)
    return positions


def _numbers(columns: Columns, arm: pl.Series, spec: FileTable) -> dict[str, pl.Series | pl.Expr]:
    if "reward" in columns:
        return {"reward": _rewards(columns["reward"], spec, columns.notes)}
    if not spec.add_up:
        key = [arm, "time"] if "time" in columns else [arm]
        is_repeat = ~columns.frame.select(pl.struct(key).is_first_distinct()).to_series()
        where = "for one time" if "time" in columns else "in its group"
        other_way = 'read a log with reward = "..."' if "mean" in columns else "set add_up = true"
        columns["arm"].refuse(is_repeat, f"is listed twice {where}. Keep one row, or {other_way}")
    if "mean" in columns:
        means = read_rewards(columns["mean"], read_scale(spec.scale), columns.notes)
        return {"won": means, "rows": pl.lit(1.0)}
    trials, successes = read_counts(columns["trials"], columns["successes"])
    return {"won": successes, "rows": trials}


def _rewards(column: Column, spec: FileTable, notes: list[str]) -> pl.Series:
    if spec.success is None:
        return read_rewards(column, read_scale(spec.scale), notes)
    if spec.scale or not spec.success:
        raise InputError("success needs at least one label and no scale. Set one or the other")
    return read_successes(column, spec.success, notes)


def read_scale(scale: Sequence[object] | None) -> tuple[float, float] | None:
    if scale is None:
        return None
    with located("scale"):
        low, high = (real(end, -1e15, 1e15) for end in scale)
        if low >= high:
            raise InputError(f"{shown(scale)} is empty. Write [lowest, highest]")
    return low, high
