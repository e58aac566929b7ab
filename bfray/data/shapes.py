"""The three shapes of file, as rows of numbers: a log, counts and means."""

from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import polars as pl

from bfray.common.errors import InputError
from bfray.data import logs
from bfray.data.cells import Cells
from bfray.data.columns import FileColumns, take_columns
from bfray.data.loading import sample
from bfray.data.options import FileTable, Source
from bfray.data.repeats import doubts_about_ids
from bfray.data.rewards import check_reward_keys, read_outcomes, read_rewards, read_scale, read_sums
from bfray.data.rows import NAMES
from bfray.data.sources import open_cells
from bfray.data.times import check_dates

SHAPES = (("reward",), ("trials", "successes"), ("mean",))

_OPTIONS_OF = {
    "reward": (
        "success",
        "scale",
        "at_most",
        "at_least",
        "count",
        "min_rows",
        "empty",
        "kind",
        "slot",
        "id",
    ),
    "trials": ("min_rows", "rewards", "add_up", "empty", "kind", "slot"),
    "mean": ("scale", "rewards"),
}


class Rows(NamedTuple):
    names: pl.DataFrame  # each arm's `number`, `group`, `arm` and any `weight`, by first row
    values: pl.DataFrame  # each row's arm `number`, and its `reward`, or `won` out of `rows`
    columns: FileColumns  # without the text of names, rewards, means and trials
    is_log: bool


def read_rows(source: Source, spec: FileTable, folder: Path) -> Rows:
    check_reward_keys(spec)
    notes: list[str] = []
    titles = [title for title in (spec.mean, spec.trials, spec.successes) if title]
    with open_cells(source, [*logs.known_titles(spec), *titles], spec, notes) as cells:
        shared = logs.shared_positions(cells, spec)
        names = {role: shared[role] for role in NAMES if role in shared}
        positions = names | _value_positions(cells, spec) | shared
        is_log = bool(spec.count) or "reward" in positions
        columns = take_columns(
            cells,
            positions,
            spec,
            notes,
            is_log=is_log,
            arms_repeat=bool(spec.add_up or spec.time or spec.kind or spec.slot),
            may_be_empty=logs.MAY_BE_EMPTY,
        )
        check_dates(columns.times, cells)
        if is_log and spec.guess and not spec.count:
            notes += doubts_about_ids(sample(cells), columns.titles)
    columns = logs.with_groups(columns, spec, folder, is_log)
    arms = logs.number_arms(columns)
    number = pl.Series("number", arms.of_row)
    values = number.to_frame().with_columns(**_numbers(columns, number, spec))
    held = columns.frame.drop(*NAMES, "reward", "mean", "trials", "id", strict=False)
    listed = arms.names.with_columns(number=pl.int_range(pl.len()))
    if (weights := logs.read_weights(columns, arms)) is not None:
        listed = listed.with_columns(weight=weights)
    return Rows(listed, values, replace(columns, frame=held), is_log)


def _value_positions(cells: Cells, spec: FileTable) -> dict[str, int]:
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
    allowed = {*_OPTIONS_OF[shape[0]], *(("add_up", "rewards") if spec.count else ())}
    for option in chain.from_iterable(_OPTIONS_OF.values()):
        if option in spec.model_fields_set - allowed:
            raise InputError(f"{option} does not apply to a {shape[0]} column. Remove it")
    if spec.count:
        return logs.counted_positions(
            cells, spec.count, spec.reward or "reward", bool(spec.success)
        )
    return {role: cells.position(role, getattr(spec, role) or role) for role in shape}


def _numbers(
    columns: FileColumns, arm: pl.Series, spec: FileTable
) -> dict[str, pl.Series | pl.Expr]:
    if "reward" in columns and not spec.count:
        return {"reward": read_outcomes(columns["reward"], spec, columns.notes)}
    if not (spec.add_up or spec.count):
        parts = [role for role in columns.titles if role.startswith(("time", "kind", "slot"))]
        is_repeat = ~columns.frame.select(pl.struct(arm, *parts).is_first_distinct()).to_series()
        where = f"for one {parts[0]}" if parts else "in its group"
        other_way = 'read a log with reward = "..."' if "mean" in columns else "set add_up = true"
        columns["arm"].refuse(is_repeat, f"is listed twice {where}. Keep one row, or {other_way}")
    if "mean" in columns:
        means = read_rewards(columns["mean"], read_scale(spec.scale), columns.notes)
        return {"won": means, "rows": pl.lit(1.0)}
    trials, successes = read_sums(columns, spec)
    return {"won": successes, "rows": trials}
