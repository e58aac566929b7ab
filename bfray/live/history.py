"""What an allocator's file says of its decisions. Reading it runs none of the file's code."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bfray.bandit.merits import Integers
from bfray.common.errors import InputError
from bfray.engines.settings import Settings
from bfray.live.database import connect, damaged, explained, is_made, read_document
from bfray.live.options import Options
from bfray.live.state_file import File, full_path

_ROWS_AT_ONCE = 100_000
_DECISION = {"id": pl.Int64, "time": pl.Float64, "g": pl.UInt32, "arm": pl.String}
_DECISION |= {"probability": pl.Float64, "detail": pl.String}


@dataclass(frozen=True)
class History:
    """Groups go by their place in `groups`, and rounds count the rows of `decisions` from 1."""

    settings: Settings  # with `beta`, `floors`, `has_floors` and `merit`
    groups: tuple[str, ...]
    arms: dict[str, list[str]]  # as of the latest snapshot, chosen or not
    decisions: pl.DataFrame  # id, time, group, arm, probability, reward
    absences: dict[int, Integers]  # rows (a, b) in order: the group missed the rounds a + 1 to b
    changing: frozenset[int]  # the groups whose arms were not all on offer throughout
    # Of the rounds before these, which were pruned or came with a saved state:
    earlier_selected: tuple[int, ...]
    earlier_present: tuple[int, ...]


def read_history(file: File) -> History:
    """As of one moment. It holds up no process that is deciding."""
    path = full_path(file)
    try:
        with closing(connect(path, "ro")) as connection:
            connection.execute("BEGIN")
            if not is_made(path, connection):
                raise InputError(f"{path} is empty. Give a file that Allocator.open made")
            _check_events(path, connection)
            return _history(path, connection)
    except sqlite3.Error as error:
        raise explained(path, error) from None
    except (pl.exceptions.PolarsError, json.JSONDecodeError, UnicodeError) as error:
        raise damaged(path, "an event cannot be read") from error


def _check_events(path: Path, connection: sqlite3.Connection) -> None:
    """SQLite hands out a damaged page's rows as if they were sound, or passes over them."""
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise damaged(path, verdict.splitlines()[-1])
    (lost,) = connection.execute(
        "SELECT max(number) - min(number) + 1 - count(*) FILTER (WHERE "
        "kind = 'select' AND value BETWEEN 0 AND 1 AND id + g IS NOT NULL AND arm IS NOT NULL "
        "OR kind = 'update' AND value BETWEEN 0 AND 1 AND id IS NOT NULL "
        "OR kind IN ('add', 'retire', 'pause', 'resume', 'leap', 'tick', 'snapshot')) FROM events"
    ).fetchone()
    if lost:
        raise damaged(path, f"{lost:,} events are missing or garbled")


def _history(path: Path, connection: sqlite3.Connection) -> History:
    state = read_document(path, connection, "snapshot")["state"]
    earlier = read_document(path, connection, "earlier")
    options, groups = Options.from_json(state), tuple(dict(state["groups"]))
    made = _frame(connection, "id, time, g, arm, value, detail", "select", _DECISION)
    rewards = _frame(connection, "id, value", "update", {"id": pl.Int64, "reward": pl.Float64})
    reward = pl.col("reward")
    if wait := options.wait:
        latest = connection.execute("SELECT time FROM events ORDER BY number DESC").fetchone()
        moment = pl.col("time") if wait.is_time else pl.int_range(1, pl.len() + 1)
        now = latest[0] if wait.is_time and latest else made.height
        reward = reward.fill_null(pl.when(moment + wait.length < now).then(0.0))
    decisions = made.join(rewards, "id", "left", maintain_order="left").select(
        "id",
        (pl.col("time") * 1e6).round().cast(pl.Int64).cast(pl.Datetime("us", "UTC")),
        pl.lit(pl.Series(groups)).gather(pl.col("g")).alias("group"),
        "arm",
        "probability",
        reward,
    )
    absences, changing = _attendance(made["detail"])
    changes = connection.execute("SELECT detail FROM events WHERE kind IN ('add', 'retire')")
    changed = {group for (detail,) in changes for group in json.loads(detail)}
    return History(
        options.settings,
        groups,
        dict(state["groups"]),
        decisions,
        absences,
        frozenset(changing | {g for g, group in enumerate(groups) if group in changed}),
        tuple(earlier["selected"]),
        tuple(sum(earlier["selected"]) - missed for missed in earlier["missed"]),
    )


def _frame(
    connection: sqlite3.Connection, columns: str, kind: str, schema: dict[str, type[pl.DataType]]
) -> pl.DataFrame:
    rows = connection.execute(
        f"SELECT {columns} FROM events WHERE kind = ? ORDER BY number", [kind]
    )
    pieces = [pl.DataFrame(schema=schema)]
    while piece := rows.fetchmany(_ROWS_AT_ONCE):
        pieces.append(pl.DataFrame(piece, schema, orient="row"))
    return pl.concat(pieces)


def _attendance(details: pl.Series) -> tuple[dict[int, Integers], set[int]]:
    texts = details.fill_null("{}")
    kinds = texts.unique().to_list()
    codes, facts = texts.cast(pl.Enum(kinds)).to_physical().to_numpy(), [*map(json.loads, kinds)]
    absences = {}
    for g in {g for fact in facts for g in fact.get("away", ())}:
        is_away = np.array([g in fact.get("away", ()) for fact in facts])[codes]
        absences[g] = np.flatnonzero(np.diff(is_away, prepend=False, append=False)).reshape(-1, 2)
    return absences, {g for fact in facts for g in fact.get("partly", ())}
