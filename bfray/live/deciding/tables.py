"""An allocator's arms, groups and open decisions, as columns and as text."""

from typing import Any

import numpy as np

from bfray.bandit.kinds import adjusted_counts
from bfray.bandit.seen import COUNT, TOTAL
from bfray.bandit.shares import share_text
from bfray.common.arrays import Floats
from bfray.live.deciding.dispatcher import Dispatcher

Columns = dict[str, Any]


def arm_columns(dispatcher: Dispatcher) -> Columns:
    arms = dispatcher.roster.arms()
    places = dispatcher.columns.places()
    options = dispatcher.options
    rows, by_kind = dispatcher.columns.schedule.arms, dispatcher.rewards.by_kind()[..., places]
    counts, totals = by_kind[:, COUNT].sum(axis=0), by_kind[:, TOTAL].sum(axis=0)
    adjusted = adjusted_counts(by_kind[:, COUNT], by_kind[:, TOTAL]) if len(by_kind) > 1 else counts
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
    return columns | ({"exposure": given.astype(np.float64)} if options.slots else {})


def group_columns(dispatcher: Dispatcher) -> Columns:
    if dispatcher.kernel:
        dispatcher.kernel.write_ledger()
    settings, schedule = dispatcher.options.settings, dispatcher.columns.schedule
    given, floors = schedule.ledger["pulls"], schedule.ledger["floor"]
    if dispatcher.has_pages:
        given, floors = schedule.groups["exposure"], schedule.groups["due"]
    columns: Columns = {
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
        columns["excess"] = (schedule.groups if dispatcher.has_pages else schedule.ledger)[
            "excess"
        ].tolist()
    return columns


def open_columns(dispatcher: Dispatcher) -> Columns:
    arms = dispatcher.decisions.open_arms()
    groups, names = [arm.group for arm in arms.values()], [arm.name for arm in arms.values()]
    return {"id": list(arms), "group": groups, "arm": names}


def describe(dispatcher: Dispatcher) -> str:
    settings, columns = dispatcher.options.settings, group_columns(dispatcher)
    given, sizes = columns.get("exposure", dispatcher.selected), dispatcher.roster.sizes()
    made, digits = sum(dispatcher.selected), int(dispatcher.has_pages)
    rows = [["group", "arms", "beta", "floor", "selected", "share", "slack"]]
    for g, group in enumerate(columns["group"]):
        rows.append([group, f"{sizes[g]:,}", share_text(settings.beta[g])])
        rows[-1] += [f"{columns['floor'][g]:,.{digits}f}", f"{columns['selected'][g]:,}"]
        rows[-1] += [f"{given[g] / (sum(given) or 1):.1%}", f"{columns['slack'][g]:,.{digits}f}"]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    head = f"Allocator({settings.policy}, {settings.merit}): {made:,} decision{'s' * (made != 1)}"
    return "\n".join([f"{head}, {len(dispatcher.decisions.pending):,} awaiting a reward", *lines])


def _means(totals: Floats, counts: Floats) -> list[float | None]:
    return [s / n if n else None for s, n in zip(totals.tolist(), counts.tolist(), strict=True)]
