"""A file's rows, summed for each arm, into an environment."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bfray.bandit.environments import Environment
from bfray.bandit.merits import Floats
from bfray.common.errors import Caution, InputError, located
from bfray.common.numbers import shown, whole
from bfray.data.columns import Columns, arm_names
from bfray.data.options import FileTable, Source, source_name, within
from bfray.data.periods import periods_of, usable_cells
from bfray.data.shapes import read_rows
from bfray.data.sums import NAMES

log = logging.getLogger(__name__)


class _Read(NamedTuple):
    columns: Columns
    rows: pl.DataFrame  # as in `Rows`
    arms: pl.DataFrame  # the names and sums of those that are kept


def read_arms(name: str, spec: FileTable, folder: Path) -> tuple[Environment, list[str]]:
    """The environment, and notes on what was read and dropped. Paths start from `folder`."""
    for key in "periods", "dates":
        if getattr(spec, key) is not None and not spec.time:
            raise InputError(f'{key} needs a column of times. Set time = "..."')
    columns, rows, arms = _read(within(folder, spec.file), spec, folder)
    # Groups, and arms within them, are in the order in which the file first has them.
    arms = arms.with_row_index("order").sort(pl.col("order").min().over("group"), "order")
    sizes = Counter(arms["group"])
    environment = Environment(
        name, tuple(sizes), tuple(sizes.values()), None, tuple(arms["arm"]), means=_means(arms)
    )
    cells, places, count = arms, np.arange(arms.height), arms.height
    if spec.time:
        periods = periods_of(columns["time"], spec, arms.height, columns.notes)
        cells = _summed(rows.with_columns(period=periods), ["period", "number"])
        cells = usable_cells(cells, "mean" not in columns, columns.notes)
        cells = cells.join(arms.select("number").with_row_index("place"), "number")
        cells = cells.sort("period", "place")
        places = (cells["period"] * arms.height + cells["place"]).to_numpy()
        count = (cells["period"][-1] + 1) * arms.height
        period_means = np.full(count, np.nan)
        period_means[places] = _means(cells)
        environment = replace(environment, period_means=period_means)
    trials = np.zeros(count)
    trials[places] = cells["rows"].to_numpy()
    # Resampling rewards of 0 and 1 is a Bernoulli draw.
    if "reward" in rows and not rows["reward"].is_in([0.0, 1.0]).all():
        environment = replace(
            environment,
            rewards="resampled",
            logged_rewards=cells["reward"].explode().to_numpy(),
            logged_counts=trials.astype(np.int64),
        )
    return replace(environment, trials=trials) if spec.uncertain else environment, columns.notes


def read_totals(source: Source, spec: FileTable) -> Iterator[tuple[str, str, int, float]]:
    """Each arm's group, name, number of rewards and their sum. A bare mean counts as one."""
    columns, _, arms = _read(source, spec, Path())
    for note in columns.notes[1:]:
        log.warning("%s: %s", source_name(source), note)
    total = pl.col("won") if "won" in arms else pl.col("reward").list.sum()
    return arms.select(*NAMES, pl.col("rows").cast(pl.Int64), total).iter_rows()


def _read(source: Source, spec: FileTable, folder: Path) -> _Read:
    with located("min_rows"):
        min_rows = whole(spec.min_rows, 1, 10**15)
    names, rows, columns = read_rows(source, spec, folder)
    notes, titles = columns.notes, shown([*columns.titles.values()])
    notes.insert(0, f"used {rows.height:,} rows of {source_name(source)}, columns {titles}")
    every = names.hstack(_summed(rows, ["number"]).drop("number"))
    arms = _with_enough_rows(every, min_rows, notes)
    if arms.height < every.height and ("won" in rows or spec.time):
        is_kept = _is_of(rows, arms)
        columns, rows = replace(columns, frame=columns.frame.filter(is_kept)), rows.filter(is_kept)
    if "successes" in columns and (unsound := arms.filter(pl.col("won") > pl.col("rows"))).height:
        columns["successes"].refuse(
            _is_of(rows, unsound) & (rows["won"] > rows["rows"]),
            "is more than the trials, and so is its arm's sum. "
            "Check both columns, or leave out arms with few trials by min_rows",
        )
    notes += alike_names(arms)
    return _Read(columns, rows, arms)


def _summed(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Sorted first, so that the order of an arm's rows does not change a run."""
    grouped = rows.group_by(by, maintain_order=True)
    if "reward" in rows:
        return grouped.agg(pl.col("reward").sort(), rows=pl.len())
    sums = grouped.agg(pl.col("won").sort(), pl.col("rows").sum())
    return sums.with_columns(pl.col("won").list.sum())


def _means(sums: pl.DataFrame) -> Floats:
    if "won" in sums:
        return (sums["won"] / sums["rows"]).to_numpy()
    counts = sums["rows"].to_numpy().astype(np.int64)
    rewards: Floats = sums["reward"].explode().to_numpy()
    return np.asarray(np.add.reduceat(rewards, np.cumsum(counts) - counts) / counts)


def _is_of(rows: pl.DataFrame, arms: pl.DataFrame) -> pl.Series:
    return rows["number"].is_in(arms["number"].implode())


def _with_enough_rows(arms: pl.DataFrame, least: int, notes: list[str]) -> pl.DataFrame:
    kept, dropped = arms.filter(pl.col("rows") >= least), arms.filter(pl.col("rows") < least)
    if kept.is_empty():
        raise InputError(f"no arm has {least:,} rows or trials. Lower min_rows")
    if dropped.height:
        few = f"fewer than {least:,} rows or trials" if least > 1 else "no trials"
        notes.append(
            Caution(
                f"dropped {dropped.height:,} arms with {few} "
                f"({int(dropped['rows'].sum()):,} in all): {arm_names(dropped)}"
            )
        )
    if lost := sorted(set(dropped["group"]) - set(kept["group"])):
        notes.append(Caution(f"dropped {len(lost):,} groups with no arm left: {shown(lost)}"))
    return kept


def alike_names(arms: pl.DataFrame) -> list[str]:
    notes = []
    for kind, names in ("groups", arms["group"].unique()), ("arms", arms["arm"].unique()):
        keys = names.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        if alike := names.filter(keys.is_duplicated()).sort().to_list():
            notes.append(f"these {kind} look alike and are kept apart: {shown(alike)}")
    if any((arms[role] == "?").any() for role in NAMES):
        notes.append("'?' is read as a name. If it marks a missing value, set missing = [\"?\"]")
    return notes
