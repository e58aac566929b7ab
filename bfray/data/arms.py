"""A log of rewards, or a table of arms, into an environment."""

import logging
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from bfray.bandit.environments import Environment
from bfray.common.errors import InputError, located
from bfray.common.numbers import real, shown, whole
from bfray.data.cells import Cells, missing_column, read_cells
from bfray.data.options import FileTable
from bfray.data.values import (
    Column,
    is_marked_missing,
    read_counts,
    read_rewards,
    read_successes,
)

log = logging.getLogger(__name__)

_SHAPES = (("reward",), ("trials", "successes"), ("mean",))
_OPTIONS_OF = {
    "reward": ("success", "scale", "min_rows"),
    "trials": ("min_rows", "rewards", "add_up"),
    "mean": ("scale", "rewards"),
}
_ARM = ["group", "arm"]
_SUM_NAMES = ["total", "totals", "subtotal", "grand total", "sum"]


def read_arms(name: str, path: Path, spec: FileTable) -> tuple[Environment, list[str]]:
    """The environment, and notes on what was read and dropped."""
    arms, notes = _read(path, spec)
    return _environment(name, arms), notes


def read_totals(path: Path, spec: FileTable) -> Iterator[tuple[str, str, int, float]]:
    """Each arm's group, name, number of rewards and their sum. A bare mean counts as one."""
    arms, notes = _read(path, spec)
    for note in notes[1:]:
        log.warning("%s: %s", path.name, note)
    total = pl.col("mean") * pl.col("rows") if "mean" in arms else pl.col("reward").list.sum()
    return arms.select(*_ARM, "rows", total).cast({"rows": pl.Int64}).iter_rows()


def _read(path: Path, spec: FileTable) -> tuple[pl.DataFrame, list[str]]:
    notes: list[str] = []
    with located("min_rows"):
        min_rows = whole(spec.min_rows, 1, 10**15)
    cells = read_cells(path, spec, notes)
    positions = _choose_columns(cells, spec)
    titles = {role: cells.header[position] for role, position in positions.items()}
    frame = _complete_rows(cells, positions, spec, notes)
    columns = {role: Column(title, frame[role], frame["row"]) for role, title in titles.items()}
    if "reward" in columns:
        arms = _arms_of_log(frame, _rewards(columns["reward"], spec, cells.delimiter, notes))
    else:
        arms = _arms_of_table(frame, columns, spec, cells.delimiter)
    arms = _with_enough_rows(arms, min_rows, notes)
    notes.insert(
        0, f"used {frame.height:,} rows of {path.name}, columns {shown([*titles.values()])}"
    )
    notes += _doubtful_names(arms)
    return arms, notes


def _choose_columns(cells: Cells, spec: FileTable) -> dict[str, int]:
    shapes = [shape for shape in _SHAPES if any(getattr(spec, role) for role in shape)]
    if not shapes:
        shapes = [s for s in _SHAPES if all(cells.find(role) is not None for role in s)]
    if not shapes:
        halves = [shape for shape in _SHAPES if any(cells.find(r) is not None for r in shape)]
        shapes = halves or [("reward",)]
    if len(shapes) > 1:
        options = " or ".join(f'{shape[0]} = "..."' for shape in shapes)
        raise InputError(f"the columns fit more than one shape of file. Set just one of {options}")
    for option in chain.from_iterable(_OPTIONS_OF.values()):
        if option in spec.model_fields_set and option not in _OPTIONS_OF[shapes[0][0]]:
            raise InputError(f"{option} does not apply to a {shapes[0][0]} column. Remove it")
    positions: dict[str, int] = {}
    for role in (*_ARM, *shapes[0]):
        title = getattr(spec, role) or role
        if (position := cells.find(title)) is None:
            raise missing_column(role, title, cells.header)
        positions[role] = position
    return positions


def _complete_rows(
    cells: Cells, positions: dict[str, int], spec: FileTable, notes: list[str]
) -> pl.DataFrame:
    """The chosen columns as trimmed text, without the rows that lack a value."""
    texts = {}
    for role, position in positions.items():
        series = cells.frame[str(position)]
        if series.dtype.is_nested() or series.dtype == pl.Binary:
            raise InputError(f"column {cells.header[position]!r} is not plain values. Flatten it")
        series = series.fill_nan(None) if series.dtype.is_float() else series
        texts[role] = _tidy(series.cast(pl.String).fill_null(""), is_name=role in _ARM)
    frame = pl.DataFrame({"row": cells.frame["row"], **texts})
    headers = [pl.col(role) == cells.header[position] for role, position in positions.items()]
    reasons = {
        "are empty": frame.select(pl.all_horizontal(pl.col(*positions) == "")).to_series(),
        "repeat the header": frame.select(pl.all_horizontal(headers)).to_series(),
    }
    markers_by_role = {str(role): markers for role, markers in spec.missing.items()}
    for role, position in positions.items():
        markers = ["", *(marker.strip() for marker in markers_by_role.get(role, ()))]
        cause = f"are empty or marked missing in {cells.header[position]!r}"
        is_name = role in _ARM
        reasons[cause] = (
            frame[role].is_in(markers) if is_name else is_marked_missing(frame[role], markers)
        )
    is_kept = pl.repeat(True, frame.height, eager=True)
    for reason, is_dropped in reasons.items():
        if len(rows := frame["row"].filter(is_dropped & is_kept)):
            notes.append(f"dropped {len(rows):,} rows that {reason} (the first is row {rows[0]})")
            is_kept &= ~is_dropped
    frame = frame.filter(is_kept)
    if frame.is_empty():
        raise InputError("no row has a value in every column that is needed. Check the columns")
    return frame


def _tidy(cells: pl.Series, is_name: bool) -> pl.Series:
    if not is_name:
        return cells.str.strip_chars()
    names = cells.unique()
    tidy = names.str.replace_all("[\u200b\ufeff]", "").str.strip_chars().str.normalize("NFC")
    tidy = tidy.str.replace_all("\u00a0", " ", literal=True)
    return cells if tidy.equals(names) else cells.replace_strict(names, tidy)


def _scale(spec: FileTable) -> tuple[float, float] | None:
    if spec.scale is None:
        return None
    with located("scale"):
        low, high = (real(end, -1e15, 1e15) for end in spec.scale)
        if low >= high:
            raise InputError(f"{shown(spec.scale)} is empty. Write [lowest, highest]")
    return low, high


def _rewards(column: Column, spec: FileTable, delimiter: str | None, notes: list[str]) -> pl.Series:
    if spec.success is None:
        return read_rewards(column, _scale(spec), spec.decimal, delimiter)
    if spec.scale or not spec.success:
        raise InputError("success needs at least one label and no scale. Set one or the other")
    return read_successes(column, spec.success, notes)


def _arms_of_log(frame: pl.DataFrame, rewards: pl.Series) -> pl.DataFrame:
    # Sorted, so that the order of an arm's rows does not change a run.
    return (
        frame.select(*_ARM, reward=rewards)
        .group_by(_ARM, maintain_order=True)
        .agg(pl.col("reward").sort(), rows=pl.len())
    )


def _arms_of_table(
    frame: pl.DataFrame, columns: dict[str, Column], spec: FileTable, delimiter: str | None
) -> pl.DataFrame:
    if not spec.add_up:
        is_repeat = ~frame.select(pl.struct(_ARM).is_first_distinct()).to_series()
        other_way = 'read a log with reward = "..."' if "mean" in columns else "set add_up = true"
        cause = f"is listed twice in its group. Keep one row an arm, or {other_way}"
        columns["arm"].refuse(is_repeat, cause)
    if "mean" in columns:
        means = read_rewards(columns["mean"], _scale(spec), spec.decimal, delimiter)
        return frame.select(*_ARM, mean=means, rows=pl.lit(1))
    trials, successes = (read_counts(columns[r], spec.decimal) for r in ("trials", "successes"))
    columns["successes"].refuse(successes > trials, "is more than the trials. Check both columns")
    counts = frame.select(*_ARM, won=successes, rows=trials)
    summed = counts.group_by(_ARM, maintain_order=True).sum()
    return summed.select(*_ARM, mean=pl.col("won") / pl.col("rows"), rows="rows")


def _with_enough_rows(arms: pl.DataFrame, least: int, notes: list[str]) -> pl.DataFrame:
    kept, dropped = arms.filter(pl.col("rows") >= least), arms.filter(pl.col("rows") < least)
    if kept.is_empty():
        raise InputError(f"no arm has {least:,} rows or trials. Lower min_rows")
    if dropped.height:
        names = [f"{group}/{arm}" for group, arm in dropped.select(_ARM).head(12).iter_rows()]
        notes.append(
            f"dropped {dropped.height:,} arms with fewer than {least:,} rows or trials "
            f"({int(dropped['rows'].sum()):,} in all): {shown(names)}"
        )
    if lost := sorted(set(dropped["group"]) - set(kept["group"])):
        notes.append(f"dropped {len(lost):,} groups with no arm left: {shown(lost)}")
    return kept


def _environment(name: str, arms: pl.DataFrame) -> Environment:
    """Groups, and arms within them, are in the order in which the file first has them."""
    arms = arms.with_row_index("order").sort(pl.col("order").min().over("group"), "order")
    sizes = Counter(arms["group"])
    layout = (name, tuple(sizes), tuple(sizes.values()), None, tuple(arms["arm"]))
    if "mean" in arms.columns:
        return Environment(*layout, means=arms["mean"].to_numpy())
    rewards, counts = arms["reward"].explode().to_numpy(), arms["rows"].to_numpy().astype(np.int64)
    means = np.add.reduceat(rewards, np.cumsum(counts) - counts) / counts
    if np.isin(rewards, (0, 1)).all():  # resampling these is a Bernoulli draw
        return Environment(*layout, means=means)
    return Environment(*layout, "resampled", None, means, rewards, counts)


def _doubtful_names(arms: pl.DataFrame) -> list[str]:
    notes = []
    for kind, names in ("groups", arms["group"].unique()), ("arms", arms["arm"].unique()):
        keys = names.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        alike = names.filter(keys.is_duplicated()).sort().to_list()
        if alike:
            notes.append(f"these {kind} look alike and are kept apart: {shown(alike)}")
        if sums := names.filter(keys.is_in(_SUM_NAMES)).sort().to_list():
            notes.append(f"{shown(sums)} is read as one of the {kind}. Delete it if it is a sum")
    return notes
