"""A file or frame of decisions, into a log."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from bfray.auditing.hints import check_counts, guessed_command, with_doubts_about_order
from bfray.auditing.log import AuditLog, LoggedPages, Titles
from bfray.auditing.presence import Present, with_presence
from bfray.common.arrays import Floats, Integers
from bfray.common.errors import Caution, InputError, located
from bfray.common.limits import MAX_GROUPS, MAX_ROUNDS
from bfray.common.numbers import whole
from bfray.common.tables import check_table
from bfray.data import logs
from bfray.data.cells import Cells, name_key
from bfray.data.columns import FileColumns, take_columns
from bfray.data.loading import ColumnSample, sample
from bfray.data.options import FILE_EXAMPLES, LogKeys, Source, source_name
from bfray.data.recognise import guess_columns
from bfray.data.repeats import doubts_about_ids
from bfray.data.rewards import check_reward_keys, read_given, read_sums
from bfray.data.sources import open_cells
from bfray.data.times import as_dates, check_dates, read_times, written_days, written_times
from bfray.data.work import LoggedRewards, read_work

_REWARD_KEYS = {"reward", "success", "scale", "at_most", "at_least", "empty"}


class LogTable(LogKeys):
    slots: Any = None
    present: Present | None = None
    min_rows: Any = None


def read_table(source: Source, options: Mapping[str, Any], has_floors: bool) -> AuditLog:
    """Groups and arms go in the order of their first rows, as in a sweep."""
    spec = check_table(LogTable, options, FILE_EXAMPLES)
    check_reward_keys(spec)
    if spec.slots is not None and not spec.slot:
        raise InputError("slots needs each row's slot. Name that column with --slot")
    if spec.present == "daily" and not spec.time:
        raise InputError("--present daily needs each row's date. Name that column with --time")
    with located("min_rows"):
        min_rows = None if spec.min_rows is None else whole(spec.min_rows, 1, MAX_ROUNDS)
    with located(source_name(source)):
        columns, sampled = _read_columns(source, spec, has_floors)
        notes = columns.notes
        arms = logs.number_arms(columns)
        counts, rewards = _read_rewards(columns, spec, arms)
        is_answered = ~np.isnan(rewards)
        work = None
        if spec.kind or spec.slot:
            answered = is_answered * (1.0 if counts is None else counts)
            outcomes = LoggedRewards(
                arms.of_row, answered, np.nan_to_num(rewards), arms.names.height
            )
            work = read_work(columns, spec.slots, outcomes)
        weights = logs.read_weights(columns, arms)
        moments = read_times(columns.times, spec.dates, notes) if spec.time else None
    groups, arm_groups = logs.numbered(arms.names["group"])
    if len(groups) > MAX_GROUPS:
        raise InputError(
            f"group: {columns.titles['group']!r} has {len(groups):,} values, and there can be "
            f"{MAX_GROUPS:,} groups at most. Check the column"
        )
    if arms.names.height == len(arms.of_row) > 1 and counts is None:
        notes.append(
            Caution("no arm has two rows. The audit needs a row for each decision, or --count")
        )
    notes += logs.doubts_about_names(arms.names, counts is None)
    titles = Titles(
        columns.titles.get("group", "group"),
        columns.titles["arm"],
        " ".join(column.name for column in columns.times),
    )
    order = _order(moments, counts, titles.time, notes)

    def ordered(values: Any) -> Any:
        return values if order is None or values is None else values[order]

    log = AuditLog(
        name=Path(source_name(source)).name,
        groups=tuple(groups),
        arm_names=tuple(arms.names["arm"]),
        arm_groups=arm_groups,
        arms=ordered(arms.of_row),
        rewards=ordered(rewards),
        counts=ordered(counts),
        times=ordered(written_times(columns.times)) if spec.time else None,
        moments=ordered(moments),
        weights=weights,
        min_rows=min_rows,
        titles=titles,
        incomplete=columns.incomplete,
        notes=tuple(notes),
    )
    if not spec.time:
        log = with_doubts_about_order(log, sampled)
    if work:
        log = replace(log, kinds=ordered(work.kinds), kind_names=work.kind_names)
        if work.attention is not None:
            slots = ordered(work.slots)
            pages = LoggedPages(slots, work.attention, _page_ends(log, slots), work.interval)
            log = replace(log, pages=pages)
    days = _days(columns, log, ordered) if spec.present == "daily" else None
    return with_presence(log, spec.present, days)


def _read_columns(
    source: Source, spec: LogTable, has_floors: bool
) -> tuple[FileColumns, ColumnSample]:
    notes: list[str] = []
    named = spec.model_fields_set
    with open_cells(source, logs.known_titles(spec), spec, notes) as cells:
        if not {"group", "arm", "reward"} & named and cells.find(spec.arm) is None:
            raise InputError(f"name the log's columns. {guessed_command(source, spec)}")
        sampled = sample(cells)
        if not {"group", "groups_from"} & named and cells.find("group") is None:
            spec = spec.model_copy(update={"group": None})
            notes.append(_without_groups(sampled, spec, has_floors))
        positions = logs.shared_positions(cells, spec)
        reward = spec.reward or ("reward" if _REWARD_KEYS & named else _own_reward(cells, notes))
        if spec.count:
            positions |= logs.counted_positions(cells, spec.count, reward, bool(spec.success))
        elif reward:
            positions["reward"] = cells.position("reward", reward)
        may_be_empty = ["reward", "successes", *logs.MAY_BE_EMPTY]
        columns = take_columns(
            cells, positions, spec, notes, is_log=True, may_be_empty=may_be_empty
        )
        check_dates(columns.times, cells)
    if spec.guess and not spec.count:
        check_counts(sampled, columns)
        notes += doubts_about_ids(sampled, columns.titles)
    return logs.with_groups(columns, spec, Path(), is_log=True), sampled


def _without_groups(sampled: ColumnSample, spec: LogTable, has_floors: bool) -> str:
    arm = next((title for title in sampled if name_key(title) == name_key(spec.arm)), None)
    likely = guess_columns(sampled, arm).get("group")
    if likely and has_floors:
        raise InputError(
            f"floors and ceilings are for groups. Name their column, such as --group {likely!r}"
        )
    note = "no column of groups is named, so all arms are one group. "
    note += (
        f"If {likely!r} has the groups, name it with --group" if likely else "Name one with --group"
    )
    return Caution(f"{note}: a single group keeps any floor") if has_floors else note


def _own_reward(cells: Cells, notes: list[str]) -> str | None:
    """A column that is called "reward" is tried without being named."""
    try:
        return None if (at := cells.find("reward")) is None or at in cells.nested else "reward"
    except InputError as error:
        notes.append(Caution(f"no rewards are read: {error}"))
        return None


def _read_rewards(
    columns: FileColumns, spec: LogTable, arms: logs.LoggedArms
) -> tuple[Integers | None, Floats]:
    """Say how many rounds each row stands for, and the sum of their rewards."""
    try:
        counts, rewards = _counts_and_rewards(columns, spec, arms)
    except InputError as error:
        if _REWARD_KEYS & spec.model_fields_set or not {"reward", "successes"} & {*columns.titles}:
            raise
        note = f"no rewards are read, since the column was not named and does not fit: {error}"
        columns.notes.append(Caution(note))
        titles = {r: t for r, t in columns.titles.items() if r not in ("reward", "successes")}
        return _counts_and_rewards(replace(columns, titles=titles), spec, arms)
    given = pl.Series(rewards, nan_to_null=True)
    if counts is None and len(given) > 1 and given.count() and given.min() == given.max():
        way_on = (
            'If an empty cell means no or 0, set empty = "zero"; and if 1 is bad, scale = [1, 0]'
            if given.has_nulls()
            else "Check the column, and success, at_most or at_least"
        )
        title = columns.titles["reward"]
        columns.notes.append(
            Caution(f"{title!r} gives every row the same reward, so all arms look equal. {way_on}")
        )
    return counts, rewards


def _counts_and_rewards(
    columns: FileColumns, spec: LogTable, arms: logs.LoggedArms
) -> tuple[Integers | None, Floats]:
    if not spec.count:
        if "reward" not in columns:
            return None, np.full(columns.frame.height, np.nan)
        return None, read_given(columns["reward"], spec, columns.notes).to_numpy()
    trials, sums = read_sums(columns, spec)
    if not 0 < trials.sum() <= MAX_ROUNDS:
        raise InputError(
            f"{columns.titles['trials']!r} adds up to {trials.sum():,.0f} rounds, and there must "
            f"be 1 to {MAX_ROUNDS:,}. Check the column"
        )
    excess = (sums - trials).fill_nan(0)
    if "successes" in columns:
        is_unsound = np.bincount(arms.of_row, excess.to_numpy())[arms.of_row] > 0
        columns["successes"].refuse(
            (excess > 0) & pl.Series(is_unsound),
            "is more than its count, and so is its arm's sum. Check both columns, or set scale",
        )
    return trials.cast(pl.Int64).to_numpy(), sums.to_numpy()


def _order(
    moments: pl.Series | None, counts: Integers | None, title: str, notes: list[str]
) -> Integers | None:
    if moments is None:
        return None
    is_rising = moments.is_sorted()
    is_falling = not is_rising and moments.is_sorted(descending=True)
    order = None
    if is_falling:
        order = np.arange(len(moments))[::-1]
    elif not is_rising:
        by_time = pl.arg_sort_by("time", maintain_order=True)
        order = moments.to_frame("time").select(by_time).to_series().to_numpy()
    values = moments.to_physical().to_numpy()
    values = values if order is None else values[order]
    if counts is None and (count := np.count_nonzero(values[1:] != values[:-1]) + 1) < len(values):
        ties = (
            "are read from the bottom up, as the file is" if is_falling else "keep the file's order"
        )
        notes.append(
            f"{title!r} has {count:,} distinct times for {len(values):,} rows. "
            f"Rows of the same time {ties}"
        )
    return order


def _page_ends(log: AuditLog, slots: Integers) -> Integers:
    """A page is the rows of one time, if those fit on one; or else a run of rising slots."""
    if (ends := log.time_ends) is not None and np.diff(ends, prepend=0).max() <= slots.max() + 1:
        return ends
    return np.flatnonzero(np.append(slots[1:] <= slots[:-1], True)) + 1


def _days(columns: FileColumns, log: AuditLog, ordered: Any) -> Integers:
    """Give each row's date, counted from 0. In a column of plain numbers, each value is a day."""
    assert log.moments is not None
    first = min(columns.times, key=lambda c: not written_days(replace(c, cells=c.cells.head(1)))[0])
    if log.moments.dtype == pl.Datetime:
        texts = ordered(written_days(first))
    elif (dates := as_dates(log.moments)).dtype == pl.Datetime:
        texts = dates.dt.date().cast(pl.String)
    else:
        texts = ordered(first.cells)
    # Where time zones are mixed, a date starts with its first row.
    days = np.maximum.accumulate(logs.numbered(texts)[1])
    if log.moments.dtype == pl.Duration or days[-1] + 1 == log.rows > 1:
        raise InputError(
            f"--present daily needs dates that several rows share, and {first.name!r} has none. "
            "Name a column of dates with --time, or use --present active"
        )
    return days
