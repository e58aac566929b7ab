"""A file or frame with a row for each decision, into a log."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from bfray.auditing.log import Log
from bfray.bandit.merits import Floats, Integers
from bfray.common.errors import Caution, InputError, located
from bfray.common.limits import MAX_GROUPS
from bfray.common.tables import Name, check_table
from bfray.data.arms import alike_names
from bfray.data.columns import Columns, read_columns
from bfray.data.options import FILE_EXAMPLES, Reading, Source, Texts, source_name
from bfray.data.shapes import read_scale
from bfray.data.times import time_order
from bfray.data.values import Column, places, read_rewards, read_successes


class LogTable(Reading):
    group: Name = "group"
    arm: Name = "arm"
    reward: Name | None = None
    time: Name | None = None
    success: Texts | None = None
    scale: Annotated[list[Any], Field(min_length=2, max_length=2)] | None = None


def read_table(source: Source, options: Mapping[str, Any]) -> Log:
    """Groups and arms go in the order of their first rows, as in a sweep."""
    spec = check_table(LogTable, options, FILE_EXAMPLES)
    if spec.success and spec.scale:
        raise InputError("scale does not apply to labels. Give either success or scale")
    wanted = {"group": spec.group, "arm": spec.arm, "reward": spec.reward or "reward"}
    wanted |= {"time": spec.time} if spec.time else {}
    optional = [] if spec.reward or spec.success or spec.scale else ["reward"]
    with located(source_name(source)):
        columns = read_columns(source, wanted, spec, optional=optional, may_be_empty=["reward"])
        notes = columns.notes
        rewards = _rewards(columns, spec, notes)
        order = _order(columns["time"], spec, notes) if spec.time else None
    groups, group_of_row = _numbered(columns.frame["group"])
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"group: {spec.group!r} has {len(groups):,} values, and there can be {MAX_GROUPS:,} "
            "groups at most. Check the column"
        )
    names, name_of_row = _numbered(columns.frame["arm"])
    pairs, arms = _numbered(pl.Series(group_of_row * len(names) + name_of_row))
    if len(pairs) == len(arms) > 1:
        notes.append(Caution("no arm has two rows. The audit needs a row for each decision"))
    arm_groups, arm_names = pairs // len(names), names.gather(pairs % len(names))
    notes += alike_names(pl.DataFrame({"group": groups.gather(arm_groups), "arm": arm_names}))
    return Log(
        name=Path(source_name(source)).name,
        groups=tuple(groups),
        arm_names=tuple(arm_names),
        arm_groups=arm_groups.to_numpy(),
        arms=arms if order is None else arms[order],
        rewards=rewards if order is None else rewards[order],
        times=None if order is None else columns.frame["time"].gather(order),
        notes=tuple(notes),
    )


def _rewards(columns: Columns, spec: LogTable, notes: list[str]) -> Floats:
    rewards = np.full(columns.frame.height, np.nan)
    if "reward" not in columns or not (is_given := columns.frame["reward"] != "").any():
        return rewards
    whole = columns["reward"]
    given = Column(
        whole.name, whole.cells.filter(is_given), whole.rows.filter(is_given), whole.style
    )
    rewards[is_given.to_numpy()] = (
        read_successes(given, spec.success, notes)
        if spec.success
        else read_rewards(given, read_scale(spec.scale), notes)
    )
    return rewards


def _order(times: Column, spec: LogTable, notes: list[str]) -> Integers:
    ranks = time_order(times, spec.dates, notes).to_numpy()
    if (count := int(ranks.max()) + 1) < len(ranks):
        notes.append(
            f"{times.name!r} has {count:,} distinct times for {len(ranks):,} rows. "
            "Rows of the same time keep the file's order"
        )
    return np.argsort(ranks.astype(np.min_scalar_type(count)), kind="stable")


def _numbered(values: pl.Series) -> tuple[pl.Series, Integers]:
    """The distinct values, and each value's place among them."""
    distinct = values.unique(maintain_order=True)
    if values.dtype == pl.String:
        numbers = places(values, distinct)
    else:
        numbers = values.replace_strict(distinct, pl.int_range(len(distinct), eager=True))
    return distinct, numbers.to_numpy().astype(np.int64, copy=False)
