"""An allocator's arms, groups and open decisions, as columns and as text."""

from typing import Any

import numpy as np

from bfray.bandit.kinds import adjusted_counts
from bfray.bandit.seen import ArmRow
from bfray.bandit.shares import share_text
from bfray.common.arrays import Floats
from bfray.common.text import counted
from bfray.live.deciding.dispatcher import Dispatcher

FrameColumns = dict[str, Any]


def arm_columns(dispatcher: Dispatcher) -> FrameColumns:
    arms = dispatcher.roster.arms()
    places = dispatcher.arrays.places()
    options = dispatcher.options
    rows = dispatcher.arrays.schedule.arms
    by_kind = dispatcher.rewards.by_kind()[..., places]
    counts = by_kind[:, ArmRow.COUNT].sum(axis=0)
    totals = by_kind[:, ArmRow.TOTAL].sum(axis=0)
    adjusted = (
        adjusted_counts(by_kind[:, ArmRow.COUNT], by_kind[:, ArmRow.TOTAL])
        if len(by_kind) > 1
        else counts
    )
    given = rows["exposure" if dispatcher.has_pages else "selected"][places]
    group = rows["group"][places]
    of_groups = np.bincount(group, given) if dispatcher.has_pages else np.array(dispatcher.selected)
    columns = {
        "group": [arm.group for arm in arms],
        "arm": [arm.name for arm in arms],
        "selected": rows["selected"][places],
        "rewards": counts if options.half_life or dispatcher.has_pages else counts.astype(np.int64),
        "mean": _means(totals, counts),
        "share": given / np.where(of_groups, of_groups, 1)[group],
        "paused": [arm.is_paused for arm in arms],
        "weight": [arm.weight for arm in arms],
        "open": dispatcher.decisions.open_counts()[places],
        "adjusted_mean": _means(totals, adjusted),
    }
    if options.slots:
        columns["exposure"] = given.astype(np.float64)
    return columns


def group_columns(dispatcher: Dispatcher) -> FrameColumns:
    if dispatcher.round_engine:
        dispatcher.round_engine.write_ledger()
    settings = dispatcher.options.settings
    schedule = dispatcher.arrays.schedule
    if dispatcher.has_pages:
        given = schedule.groups["exposure"]
        floors = schedule.groups["due"]
        excess = schedule.groups["excess"]
    else:
        given = schedule.ledger["pulls"]
        floors = schedule.ledger["floor"]
        excess = schedule.ledger["excess"]
    columns: FrameColumns = {
        "group": list(dispatcher.roster.groups),
        "beta": list(map(float, settings.beta)),
        "selected": list(dispatcher.selected),
        "floor": floors.tolist(),
        "slack": (given - floors).tolist(),
    }
    if dispatcher.options.slots:
        columns["exposure"] = given.astype(np.float64)
    if settings.ceiling:
        columns["ceiling"] = list(map(float, settings.ceiling))
        columns["excess"] = excess.tolist()
    return columns


def open_columns(dispatcher: Dispatcher) -> FrameColumns:
    arms = dispatcher.decisions.open_arms()
    return {
        "id": list(arms),
        "group": [arm.group for arm in arms.values()],
        "arm": [arm.name for arm in arms.values()],
    }


def describe(dispatcher: Dispatcher) -> str:
    """Return the text that `repr` shows: a headline, and a table of the groups."""
    settings = dispatcher.options.settings
    columns = group_columns(dispatcher)
    given = columns.get("exposure", dispatcher.selected)
    given_in_all = sum(given) or 1
    sizes = dispatcher.roster.sizes()
    digits = int(dispatcher.has_pages)
    rows = [["group", "arms", "beta", "floor", "selected", "share", "slack"]]
    for g, group in enumerate(columns["group"]):
        cells = [
            group,
            f"{sizes[g]:,}",
            share_text(settings.beta[g]),
            f"{columns['floor'][g]:,.{digits}f}",
            f"{columns['selected'][g]:,}",
            f"{given[g] / given_in_all:.1%}",
            f"{columns['slack'][g]:,.{digits}f}",
        ]
        rows.append(cells)
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    made = counted(sum(dispatcher.selected), "decision")
    waiting = len(dispatcher.decisions.pending)
    head = f"Allocator({settings.policy}, {settings.merit}): {made}, {waiting:,} awaiting a reward"
    return "\n".join([head, *lines])


def _means(totals: Floats, counts: Floats) -> list[float | None]:
    return [s / n if n else None for s, n in zip(totals.tolist(), counts.tolist(), strict=True)]
