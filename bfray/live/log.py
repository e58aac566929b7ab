"""Past rewards into each arm's count and sum."""

import logging
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from bfray.common.errors import InputError, located
from bfray.common.numbers import shown
from bfray.live.roster import Roster, read_name

Log = Iterable[tuple[str, str, float]] | str | os.PathLike[str] | Mapping[str, Any] | Any


def read_reward(reward: Any) -> float:
    if isinstance(reward, Decimal):
        reward = float(reward) if reward.is_finite() else str(reward)
    if not isinstance(reward, int | float | Real | np.bool_):
        raise InputError(f"the reward {reward!r} is not a number. Pass one from 0 to 1")
    if not 0 <= reward <= 1:  # type: ignore[operator]
        raise InputError(f"the reward {reward!r} is not a number from 0 to 1. Scale it to that")
    return float(reward)


def read_log(log: Log, roster: Roster) -> None:
    """From (group, arm, reward) rows, a frame, a path, or a file's options."""
    exact = {(arm.group, arm.name): arm for arm in roster.arms()}
    arms = {(_tidy(group), _tidy(name)): arm for (group, name), arm in exact.items()} | exact
    departed: dict[str, None] = {}
    is_frame = hasattr(type(log), "columns") or hasattr(log, "__arrow_c_stream__")
    is_table = is_frame or isinstance(log, str | os.PathLike | Mapping)
    with located("log"):
        for group, name, count, total in _of_table(log) if is_table else _of_rows(log):
            if arm := arms.get((group, name)):
                arm.count += count
                arm.total += total
            else:
                departed[f"{group}/{name}"] = None
        if departed and not any(arm.count for arm in exact.values()):
            raise InputError(
                f"it has only unknown arms, such as {shown(list(departed))}. "
                "Check its columns, and the names of the allocator's groups and arms"
            )
    if departed:
        message = "log: left out %s arms that the allocator lacks: %s"
        logging.getLogger(__name__).warning(message, len(departed), shown(list(departed)))


def _tidy(name: str) -> str:
    """As a table's reader gives it."""
    return unicodedata.normalize("NFC", name.strip())


def _of_rows(rows: Any) -> Iterator[tuple[str, str, int, float]]:
    if not isinstance(rows, Iterable):
        raise InputError(f"{shown(rows)} is not a log. Pass rows, a frame or a path")
    for number, row in enumerate(rows, 1):
        try:
            group, arm, reward = row
            yield read_name(group), read_name(arm), 1, read_reward(reward)
        except (TypeError, ValueError):
            raise InputError(
                f"row {number} is {row!r}. Each must be (group, arm, a reward from 0 to 1), "
                "with the names as text"
            ) from None


def _of_table(table: Any) -> Iterator[tuple[str, str, int, float]]:
    from bfray.common.tables import check_table
    from bfray.data.arms import read_totals  # Polars is slow to import
    from bfray.data.options import FILE_EXAMPLES, FileTable, source_name

    options = dict(table) if isinstance(table, Mapping) else {"file": table}
    spec = check_table(FileTable, options, FILE_EXAMPLES)
    with located(source_name(spec.file)):
        yield from read_totals(spec.file, spec)
