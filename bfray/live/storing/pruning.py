"""Deleting a file's oldest events, while keeping count of the rounds that they held."""

import json
import sqlite3
from pathlib import Path

from bfray.live.storing.database import EarlierRounds, read_document, read_snapshot, write_document

PRUNED_AT_ONCE = 10_000  # events; other calls go on in between
_DAY = 86_400


def prune_some(
    path: Path,
    connection: sqlite3.Connection,
    before: float,
    now: float,
    snapshot_at: int,
    has_pages: bool,
) -> int | None:
    """Delete some events. Return the decisions that went, or None if no event is old enough.

    A wrong clock may have stamped a recent event as old, or an old one as far in the future. So
    this stops at the first event that is credibly recent.
    """
    (first,) = connection.execute("SELECT min(number) FROM events").fetchone()
    (end,) = connection.execute(
        "SELECT max(number) FROM events WHERE time < :before AND number < ("
        "SELECT coalesce(min(number), :most) FROM events "
        "WHERE number < :most AND time BETWEEN :before AND :credible)",
        {
            "before": before,
            "most": min(first + PRUNED_AT_ONCE, snapshot_at),
            "credible": max(now, before) + _DAY,
        },
    ).fetchone()
    if end is None:
        return None
    earlier: EarlierRounds = read_document(path, connection, "earlier")
    selected = earlier["selected"]
    missed = earlier["missed"]
    pruned = 0
    query = (
        "SELECT kind, g, detail FROM events WHERE number <= ? "
        "AND kind IN ('select', 'cancel', 'set_rules', 'add') ORDER BY number"
    )
    numbers: dict[str, int] = {}  # of the groups, once they are needed
    for kind, g, text in connection.execute(query, [end]).fetchall():
        detail = json.loads(text or "{}")
        if kind == "add":
            if not numbers:
                groups = read_snapshot(path, connection).state["groups"]
                numbers = {group: g for g, (group, _) in enumerate(groups)}
            for _ in range(max(numbers[group] for group in detail) + 1 - len(selected)):
                missed.append(sum(selected))
                selected.append(0)
        elif kind == "set_rules":
            selected[:] = missed[:] = [0] * len(selected)
        elif has_pages:  # Floors on pages bank nothing.
            pruned += len(detail["page"])
        elif kind == "select" or detail["counted"]:
            step = 1 if kind == "select" else -1
            selected[g] += step
            pruned += kind == "select"
            for away in detail.get("away", ()):
                missed[away] += step
    write_document(connection, "earlier", earlier)
    connection.execute("DELETE FROM events WHERE number <= ?", [end])
    return pruned
