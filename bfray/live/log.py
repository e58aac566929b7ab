"""Past rewards into each arm's count and sum."""

import os
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from bfray.common.errors import InputError, located
from bfray.live.roster import Roster

Log = Iterable[tuple[str, str, float]] | str | os.PathLike[str] | Mapping[str, Any]


def read_reward(reward: object) -> float:
    if isinstance(reward, float | Real | np.bool_) and 0 <= reward <= 1:  # type: ignore[operator]
        return float(reward)
    raise InputError(f"the reward {reward!r} is not a number from 0 to 1. Scale it to that range")


def read_log(log: Log, roster: Roster) -> list[tuple[int, float]]:
    """From (group, arm, reward) rows, a frame with those columns, or a file and its options."""
    counts = [(0, 0.0)] * len(roster.names)
    is_file = isinstance(log, str | os.PathLike | Mapping)
    with located("log"):
        for group, arm, count, total in _of_file(log) if is_file else _of_rows(log):
            number = roster.number_of(group, arm)
            counts[number] = counts[number][0] + count, counts[number][1] + total
    return counts


def _of_rows(rows: Any) -> Iterator[tuple[str, str, int, float]]:
    if hasattr(rows, "columns"):
        if not {"group", "arm", "reward"} <= set(rows.columns):
            raise InputError("the frame needs the columns group, arm and reward. Rename them")
        rows = zip(rows["group"], rows["arm"], rows["reward"], strict=True)
    for number, row in enumerate(rows, 1):
        try:
            group, arm, reward = row
            yield group, arm, 1, read_reward(reward)
        except (TypeError, ValueError):
            raise InputError(
                f"row {number} is {row!r}. Each must be (group, arm, a reward from 0 to 1)"
            ) from None


def _of_file(file: Any) -> Iterator[tuple[str, str, int, float]]:
    from bfray.common.tables import check_table
    from bfray.data.arms import read_totals  # Polars is slow to import
    from bfray.data.options import FILE_EXAMPLES, FileTable

    options = dict(file) if isinstance(file, Mapping) else {"file": file}
    if isinstance(options.get("file"), os.PathLike):
        options["file"] = os.fspath(options["file"])
    spec = check_table(FileTable, options, FILE_EXAMPLES)
    with located(spec.file):
        yield from read_totals(Path(spec.file).expanduser(), spec)
