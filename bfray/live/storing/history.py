"""What an allocator's file says of its decisions. Reading it runs none of the file's code."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np
import polars as pl

from bfray.bandit.shares import Shares
from bfray.bandit.slots import Slots
from bfray.common.arrays import Floats, Integers
from bfray.common.errors import InputError
from bfray.engines.settings import Settings
from bfray.live.deciding.clock import MonotonicClock
from bfray.live.deciding.events import Event, EventKind, SavedRules
from bfray.live.deciding.options import AllocatorOptions, Duration
from bfray.live.deciding.saved import SavedState
from bfray.live.storing.attendance import spells
from bfray.live.storing.database import (
    EarlierRounds,
    copy_of,
    damaged,
    explained,
    format_version,
    read_document,
    read_snapshot,
)
from bfray.live.storing.state_file import File, full_path

_ROWS_AT_ONCE = 100_000
_EVENT = pl.Schema(
    {"kind": pl.String, "time": pl.Float64, "id": pl.Int64, "g": pl.UInt32}
    | {"arm": pl.String, "value": pl.Float64, "detail": pl.String}
)
_SPELL = pl.Schema(
    {"group": pl.String, "arm": pl.String, "first": pl.Int64, "end": pl.Int64, "weight": pl.Float64}
)
_FACTS = pl.Struct({"away": pl.List(pl.Int64), "partly": pl.List(pl.Int64), "kind": pl.String})
_LATEST_TIME = 2e11  # seconds since 1970; Python's dates end soon after


class RulePeriod(NamedTuple):
    """These rules held from a row of `History.counted` on. Floors count afresh from there."""

    first_row: int
    beta: Shares
    ceiling: Shares | None


@dataclass(frozen=True)
class History:
    """Groups go by their place in `groups`, and rows count those of `counted` from 0."""

    settings: Settings
    groups: tuple[str, ...]
    slots: Slots | None
    # id, time, group, arm, probability, reward, cancelled, kind, slot
    decisions: pl.DataFrame
    counted: pl.DataFrame  # those that were not cancelled, each with the number of its `page`
    stretches: tuple[RulePeriod, ...]
    absences: dict[int, Integers]  # rows (a, b) in order: the group missed the rows a to b − 1
    # The rows in which a file of format 1 knows only that some of the group was on offer.
    unknown_offers: dict[int, Integers]
    # Of the first stretch's rounds before these, which were pruned or came with a saved state.
    earlier_selected: tuple[int, ...]
    earlier_present: tuple[int, ...]
    spells: pl.DataFrame  # the fields of `Spell`


def read_history(file: File, with_spells: bool = True) -> History:
    """Read a file as of one moment, without holding up any process that is deciding."""
    path = full_path(file)
    try:
        with closing(copy_of(path)) as connection:
            if not format_version(path, connection):
                raise InputError(f"{path} is empty. Give a file that Allocator.open made")
            _check_events(path, connection)
            state = read_snapshot(path, connection).state
            earlier = read_document(path, connection, "earlier")
            return _history(_events(connection), state, earlier, with_spells)
    except (sqlite3.Error, OSError) as error:
        raise explained(path, error) from None
    except (pl.exceptions.PolarsError, json.JSONDecodeError, UnicodeError, LookupError) as error:
        raise damaged(path, "an event cannot be read") from error


def _check_events(path: Path, connection: sqlite3.Connection) -> None:
    """SQLite hands out a damaged page's rows as if they were sound, or passes over them."""
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise damaged(path, verdict.splitlines()[-1])
    others = [kind for kind in get_args(EventKind) if kind not in ("select", "update")]
    (lost,) = connection.execute(
        "SELECT max(number) - min(number) + 1 - count(*) FILTER (WHERE "
        "kind = 'select' AND value BETWEEN 0 AND 1 AND id + g IS NOT NULL AND arm IS NOT NULL "
        "OR kind = 'update' AND value BETWEEN 0 AND 1 AND id IS NOT NULL "
        f"OR kind IN ({', '.join('?' * len(others))})) FROM events",
        others,
    ).fetchone()
    if lost:
        raise damaged(path, f"{lost:,} events are missing or garbled")


def _events(connection: sqlite3.Connection) -> pl.DataFrame:
    rows = connection.execute(f"SELECT {', '.join(_EVENT)} FROM events ORDER BY number")
    pieces = [pl.DataFrame(schema=_EVENT)]
    while piece := rows.fetchmany(_ROWS_AT_ONCE):
        pieces.append(pl.DataFrame(piece, _EVENT, orient="row"))
    return pl.concat(pieces).with_row_index("number")


def _history(
    events: pl.DataFrame, state: SavedState, earlier: EarlierRounds, with_spells: bool
) -> History:
    options = AllocatorOptions.from_json(state)
    groups = tuple(dict(state["groups"]))
    made = _decisions(events, options, groups)
    counted = made.filter(~pl.col("cancelled")).with_columns(
        page=pl.col("number").rle_id().cast(pl.Int64)
    )
    numbers = counted["number"].to_numpy()
    every = events["number"].to_numpy()
    events = events.with_columns(
        row=numbers.searchsorted(every), end=numbers.searchsorted(every, "right")
    )
    detailed = [
        (row, end - row, Event(*event))
        for row, end, *event in events.filter(pl.col("detail").is_not_null(), with_spells)
        .select("row", "end", *_EVENT)
        .iter_rows()
    ]
    absences = {g: _runs(rows) for g, rows in _rows_by_group(counted["away"]).items()}
    is_unknown = counted["detail"].str.contains('"offer":true', literal=True).fill_null(False)
    selected, present = _earlier_rounds(events, made, earlier, len(groups))
    absences |= _before_joining(events, groups, len(earlier["selected"]), absences)
    public = ["id", "time", "group", "arm", "probability", "reward", "cancelled", "kind", "slot"]
    return History(
        settings=options.settings,
        groups=groups,
        slots=options.slots,
        decisions=made.select(public),
        counted=counted.select(*public, "page").drop("cancelled"),
        stretches=_stretches(events, options.settings, len(groups)),
        absences=absences,
        unknown_offers=_rows_by_group(
            counted.select(pl.when(is_unknown).then("partly")).to_series()
        ),
        earlier_selected=tuple(selected),
        earlier_present=tuple(present),
        spells=pl.DataFrame(
            spells(state, detailed, counted.height) if with_spells else [], _SPELL, orient="row"
        ),
    )


def _earlier_rounds(
    events: pl.DataFrame, made: pl.DataFrame, earlier: EarlierRounds, groups: int
) -> tuple[list[int], list[int]]:
    """Return how many rounds before the log each group got, and in how many it was present."""
    first_groups = len(earlier["selected"])
    added = [0] * (groups - first_groups)
    selected = earlier["selected"] + added
    missed = earlier["missed"] + added
    cancels_of_pruned = events.filter(pl.col("kind") == "cancel").join(made, "id", "anti")
    for g, text in cancels_of_pruned.select("g", "detail").rows():
        detail = json.loads(text)
        if detail["counted"]:
            selected[g] -= 1
            for away in detail["away"]:
                missed[away] -= 1
    rounds = sum(selected)
    return selected, [rounds - count for count in missed[:first_groups]] + added


def _decisions(
    events: pl.DataFrame, options: AllocatorOptions, groups: tuple[str, ...]
) -> pl.DataFrame:
    def of_kind(kind: EventKind) -> pl.DataFrame:
        return events.filter(pl.col("kind") == kind).drop("kind")

    made = (
        of_kind("select")
        .with_columns(facts=pl.col("detail").str.json_decode(_FACTS))
        .unnest("facts")
    )
    made = made.with_columns(
        is_silent=_is_past_wait(events, made, options.wait), slot=pl.lit(None, pl.Int64)
    )
    if options.slots:
        page = pl.col("detail").str.json_decode(pl.Struct({"page": pl.List(pl.List(pl.String))}))
        slot = pl.int_range(pl.len()).over("number")
        made = (
            made.with_columns(page=page.struct["page"])
            .explode("page")
            .with_columns(
                id=pl.col("id") + slot,
                g=pl.col("page").list.get(0).cast(pl.UInt32),
                arm=pl.col("page").list.get(1),
                slot=slot + 1,
            )
        )
    time = pl.col("time")
    cancelled = pl.col("id").is_in(of_kind("cancel")["id"].implode())
    rewards = of_kind("update").select("id", reward="value")
    return made.join(rewards, "id", "left", maintain_order="left").with_columns(
        time=pl.when(time.abs() < _LATEST_TIME)
        .then(time * 1e6)
        .round()
        .cast(pl.Int64)
        .cast(pl.Datetime("us", "UTC")),
        group=pl.lit(pl.Series(groups)).gather(pl.col("g")),
        probability="value",
        reward=pl.col("reward").fill_null(pl.when("is_silent", ~cancelled).then(0.0)),
        cancelled=cancelled,
    )


def _is_past_wait(events: pl.DataFrame, made: pl.DataFrame, wait: Duration | None) -> pl.Series:
    if not wait or made.is_empty():
        return pl.repeat(False, made.height, eager=True)
    if not wait.is_time:
        return pl.Series(np.arange(1, made.height + 1) + wait.length < made.height)
    times = _passed_time(events["time"].to_numpy())
    return pl.Series(times[made["number"].to_numpy()] + wait.length < times[-1])


def _passed_time(readings: Floats) -> Floats:
    if (np.diff(readings) >= 0).all():
        return readings
    clock = MonotonicClock()
    times = np.empty(len(readings))
    for number, reading in enumerate(readings.tolist()):
        clock.follow(reading)
        times[number] = clock.time
    return times


def _stretches(events: pl.DataFrame, latest: Settings, groups: int) -> tuple[RulePeriod, ...]:
    def stretch(row: int, rules: SavedRules) -> RulePeriod:
        """A group that was added later has no floor and no ceiling."""
        added = groups - len(rules["beta"])
        ceiling = rules["ceiling"] and tuple(map(Fraction, rules["ceiling"] + ["1"] * added))
        return RulePeriod(row, tuple(map(Fraction, rules["beta"] + ["0"] * added)), ceiling or None)

    changes = events.filter(pl.col("kind") == "set_rules").select("row", "detail").rows()
    if not changes:
        return (RulePeriod(0, latest.beta, latest.ceiling),)
    first = stretch(0, json.loads(changes[0][1])["earlier_rules"])
    return first, *(stretch(row, json.loads(detail)["rules"]) for row, detail in changes)


def _rows_by_group(listed: pl.Series) -> dict[int, Integers]:
    pairs = listed.to_frame("g").with_row_index().filter(pl.col("g").list.len() > 0).explode("g")
    return {g: rows["index"].to_numpy().astype(np.int64) for (g,), rows in pairs.group_by("g")}


def _runs(rows: Integers) -> Integers:
    """Return the first row of each run of neighbours, and the row after its last."""
    gaps = np.flatnonzero(np.diff(rows) > 1)
    return np.column_stack(
        [np.append(rows[0], rows[gaps + 1]), np.append(rows[gaps], rows[-1]) + 1]
    )


def _before_joining(
    events: pl.DataFrame, groups: tuple[str, ...], first_groups: int, absences: dict[int, Integers]
) -> dict[int, Integers]:
    """Return the absences of the groups that were added, which include all earlier rows."""
    joined: dict[str, int] = {}
    additions = events.filter(pl.col("kind") == "add", len(groups) > first_groups)
    for row, detail in additions.select("row", "detail").rows():
        for group in json.loads(detail):
            joined.setdefault(group, row)
    return {
        g: np.vstack([[0, joined[group]], absences.get(g, np.empty((0, 2), np.int64))])
        for g, group in enumerate(groups)
        if g >= first_groups and joined.get(group)
    }
