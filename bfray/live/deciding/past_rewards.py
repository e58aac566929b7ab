"""Rewards as users give them: one at a time, or as a log of the past."""

import logging
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bfray.common.errors import InputError, located
from bfray.common.numbers import short, shown
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.rewards import Rewards
from bfray.live.deciding.roster import Roster, RosterArm, read_name

PastRewards = Iterable[tuple[Any, ...]] | str | os.PathLike[str] | Mapping[str, Any] | Any
_KEYS_THAT_SCALE = {"scale", "success", "successes", "trials", "at_most", "at_least"}


class _Sums(NamedTuple):
    """These are the sums of one arm's rewards on one kind of work."""

    group: str
    arm: str
    kind: str | None
    rewards: float
    total: float
    squares: float
    weight: float | None = None  # the arm's, if the log has a column for it


def read_reward(reward: Any, scale: tuple[float, float] | None) -> float:
    """Check a reward, and return it on the scale from 0 to 1."""
    worst, best = scale or (0.0, 1.0)
    if type(reward) is not float:
        if isinstance(reward, Decimal):
            reward = float(reward) if reward.is_finite() else str(reward)
        if not isinstance(reward, int | float | Real | np.bool_):
            raise InputError(
                f"the reward {reward!r} is not a number. "
                f"Pass one from {short(worst)} to {short(best)}"
            )
    if not (worst <= reward <= best or best <= reward <= worst):
        fix = "Clip it, or make the allocator with a wider scale"
        if not scale:
            fix = "Scale it to that, or make the allocator with a scale, such as scale=(0, 500)"
        raise InputError(
            f"the reward {reward!r} is not a number from {short(worst)} to {short(best)}. {fix}"
        )
    return abs((float(reward) - worst) / (best - worst))


def read_log(
    log: PastRewards, options: AllocatorOptions, roster: Roster, rewards: Rewards
) -> dict[RosterArm, float]:
    """Take in rows, a frame, a path, or a file's options. Return the weights that they name."""
    exact = {(arm.group, arm.name): arm for arm in roster.arms()}
    arms = {(_tidy(group), _tidy(name)): arm for (group, name), arm in exact.items()} | exact
    departed: dict[str, None] = {}
    weights: dict[RosterArm, float] = {}
    is_frame = hasattr(type(log), "columns") or hasattr(log, "__arrow_c_stream__")
    is_table = is_frame or isinstance(log, str | os.PathLike | Mapping)
    read = _of_table if is_table else _of_rows
    is_used = False
    with located("log"):
        for sums in read(log, options):
            if arm := arms.get((sums.group, sums.arm)):
                kind = 0 if sums.kind is None else rewards.number_of(rewards.check_kind(sums.kind))
                rewards.add_sums(arm, kind, sums.rewards, sums.total, sums.squares)
                if sums.weight is not None:
                    weights[arm] = sums.weight
                is_used = True
            else:
                departed[f"{sums.group}/{sums.arm}"] = None
        if departed and not is_used:
            raise InputError(
                f"it has only unknown arms, such as {shown(list(departed))}. "
                "Check its columns, and the names of the allocator's groups and arms"
            )
    if departed:
        message = "log: left out %s arms that the allocator lacks: %s"
        logging.getLogger(__name__).warning(message, len(departed), shown(list(departed)))
    return weights


def _tidy(name: str) -> str:
    """Return a name as a table's reader gives it."""
    return unicodedata.normalize("NFC", name.strip())


def _of_rows(rows: Any, options: AllocatorOptions) -> Iterator[_Sums]:
    if not isinstance(rows, Iterable):
        raise InputError(f"{shown(rows)} is not a log. Pass rows, a frame or a path")
    worst, best = map(short, options.scale or (0, 1))
    for number, row in enumerate(rows, 1):
        try:
            row = tuple(row)
            group, arm, reward, kind = (*row, None) if len(row) == 3 else row
            reward = read_reward(reward, options.scale)
            yield _Sums(read_name(group), read_name(arm), kind, 1.0, reward, reward * reward)
        except (TypeError, ValueError):
            raise InputError(
                f"row {number} is {row!r}. Each must be (group, arm, a reward from {worst} to "
                f"{best}), with the names as text, and may end with a kind of work"
            ) from None


def _of_table(table: Any, options: AllocatorOptions) -> Iterator[_Sums]:
    from bfray.common.tables import check_table
    from bfray.data.arms import read_totals  # Polars is slow to import.
    from bfray.data.options import FILE_EXAMPLES, FileTable, source_name

    keys = dict(table) if isinstance(table, Mapping) else {"file": table}
    if options.scale and not keys.keys() & _KEYS_THAT_SCALE:
        keys["scale"] = list(options.scale)
    if options.slots and "slot" in keys:
        keys.setdefault("slots", list(options.slots))
    spec = check_table(FileTable, keys, FILE_EXAMPLES)
    with located(source_name(spec.file)):
        yield from map(_Sums._make, read_totals(spec.file, spec))
