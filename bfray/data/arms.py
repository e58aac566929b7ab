"""A file's rows, summed for each arm, into an environment or into an allocator's first records."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from bfray.bandit.environments import Environment
from bfray.bandit.kinds import Kind, fit_ease
from bfray.common.arrays import Floats
from bfray.common.errors import Caution, InputError, located
from bfray.common.numbers import shown, whole
from bfray.data.columns import FileColumns
from bfray.data.logs import doubts_about_names
from bfray.data.options import FileTable, Source, source_name, within
from bfray.data.periods import periods_of, usable_cells
from bfray.data.rows import NAMES, described
from bfray.data.shapes import read_rows
from bfray.data.work import NO_KIND, LoggedRewards, LoggedWork, read_work, who_does

log = logging.getLogger(__name__)

_RESCALINGS = 20


class ArmTotals(NamedTuple):
    """An arm's rewards on one kind of work."""

    group: str
    arm: str
    kind: str | None
    count: float  # type: ignore[assignment]  # With slots, each reward counts as its attention.
    total: float
    squares: float  # the total, where only sums are known
    weight: float | None


class _Read(NamedTuple):
    columns: FileColumns
    rows: pl.DataFrame  # as in `Rows`
    arms: pl.DataFrame  # the names, any weights, and the sums of those that are kept
    work: LoggedWork


def read_arms(name: str, spec: FileTable, folder: Path) -> tuple[Environment, list[str]]:
    """Read an environment, with notes on what was dropped. Paths start from `folder`."""
    for key in "periods", "dates":
        if getattr(spec, key) is not None and not spec.time:
            raise InputError(f'{key} needs a column of times. Set time = "..."')
    columns, rows, arms, work = _read(within(folder, spec.file), spec, folder)
    # Groups, and arms within them, are in the order in which the file first has them.
    arms = arms.with_row_index("order").sort(pl.col("order").min().over("group"), "order")
    sizes = Counter(arms["group"])
    environment = Environment(name, tuple(sizes), tuple(sizes.values()), None, tuple(arms["arm"]))
    if "weight" in arms and (arms["weight"] != 1).any():
        environment = replace(environment, weights=arms["weight"].to_numpy())
    if work.kinds is not None or work.slots is not None:
        environment, rows = _with_work(environment, _Read(columns, rows, arms, work))
        arms = arms.select("number").join(
            _summed(rows, ["number"]), "number", maintain_order="left"
        )
    environment = replace(environment, means=_means(arms))
    cells = arms
    places = np.arange(arms.height)
    count = arms.height
    if spec.time:
        periods = periods_of(columns.times, spec, arms.height, columns.notes)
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
    if _has_rewards_between(rows):  # Resampling rewards of 0 and 1 is just a Bernoulli draw.
        environment = replace(
            environment,
            rewards="resampled",
            logged_rewards=cells["reward"].explode().to_numpy(),
            logged_counts=trials.astype(np.int64),
        )
    return replace(environment, trials=trials) if spec.uncertain else environment, columns.notes


def read_totals(source: Source, spec: FileTable) -> Iterator[ArmTotals]:
    """A bare mean counts as one reward."""
    columns, rows, arms, work = _read(source, spec, Path())
    for note in columns.notes[1:]:
        log.warning("%s: %s", source_name(source), note)
    outcomes = _outcomes(rows)
    totals = outcomes.totals
    kind_names = [None if name == NO_KIND else name for name in work.kind_names]
    parts = rows.select(
        "number",
        kind=pl.lit(None)
        if work.kinds is None
        else pl.Series(kind_names, dtype=pl.String)[work.kinds],
        count=outcomes.counts * _attention(work),
        total=totals,
        squares=np.minimum(totals**2 / _attention(work), totals) if "reward" in rows else totals,
    )
    sums = parts.group_by("number", "kind", maintain_order=True).sum()
    named = arms.select("number", *NAMES, weight="weight" if "weight" in arms else pl.lit(None))
    table = named.join(sums, "number", maintain_order="left_right")
    return map(ArmTotals._make, table.select(ArmTotals._fields).iter_rows())


def _read(source: Source, spec: FileTable, folder: Path) -> _Read:
    with located("min_rows"):
        min_rows = whole(spec.min_rows, 1, 10**15)
    names, rows, columns, is_log = read_rows(source, spec, folder)
    notes = columns.notes
    titles = shown([*columns.titles.values()])
    notes.insert(0, f"used {rows.height:,} rows of {source_name(source)}, columns {titles}")
    every = names.hstack(_summed(rows, ["number"]).drop("number"))
    arms = _with_enough_rows(every, min_rows, notes)
    has_work = bool(spec.kind or spec.slot)
    if arms.height < every.height and ("won" in rows or spec.time or has_work):
        is_kept = _is_of(rows, arms)
        columns = replace(columns, frame=columns.frame.filter(is_kept))
        rows = rows.filter(is_kept)
    if "successes" in columns and (unsound := arms.filter(pl.col("won") > pl.col("rows"))).height:
        columns["successes"].refuse(
            _is_of(rows, unsound) & (rows["won"] > rows["rows"]),
            "is more than the trials, and so is its arm's sum. "
            "Check both columns, or leave out arms with few trials by min_rows",
        )
    notes += doubts_about_names(arms, is_log and not spec.count)
    work = read_work(columns, spec.slots, _outcomes(rows)) if has_work else LoggedWork()
    return _Read(columns, rows, arms, work)


def _with_work(environment: Environment, read: _Read) -> tuple[Environment, pl.DataFrame]:
    """Add the file's slots and kinds, and rescale its rows to full attention and ease."""
    columns, rows, arms, work = read
    outcomes = _outcomes(rows)
    worth = _attention(work) * np.ones(rows.height)
    if work.attention is not None:
        environment = replace(environment, slots=tuple(work.attention.tolist()))
    if work.kinds is not None:
        count = len(work.kind_names)
        kept = arms["number"].to_numpy()
        ease = fit_ease(*outcomes.by(work.kinds, count, worth))
        ease = ease / ease.max()
        rounds = outcomes.by(work.kinds, count)[0][:, kept]
        shares = rounds.sum(1) / rounds.sum()
        kinds = tuple(map(Kind, work.kind_names, shares.tolist(), ease.tolist()))
        may_do = who_does(rounds, environment.group_of_arm) | (shares == 0)[:, None]
        environment = replace(
            environment, kinds=kinds, may_do=environment.may_do if may_do.all() else may_do
        )
        worth *= ease[work.kinds]
        listed = ", ".join(f"{k.name} {k.share:.0%} with ease {k.ease:.2g}" for k in kinds[:12])
        columns.notes.append(f"the kinds in {columns.titles['kind']!r} are {listed}")
    number = outcomes.arms
    totals = np.bincount(number, outcomes.totals)
    counts = np.bincount(number, outcomes.counts * worth)
    if over := int((totals > counts).sum()):
        columns.notes.append(
            f"{over:,} arms' means would pass 1 at full attention and ease, and are 1"
        )
    if not _has_rewards_between(rows):
        return environment, rows.select("number", won=outcomes.totals, rows=outcomes.counts * worth)
    # A reward that is scaled past 1 is cut off there, and the arm's others make up for it.
    wanted = np.bincount(number) * totals / np.maximum(counts, 1e-300)
    rewards = np.minimum(outcomes.totals / worth, 1)
    for _ in range(_RESCALINGS):
        factors = wanted / np.maximum(np.bincount(number, rewards), 1e-300)
        rewards = np.minimum(rewards * factors[number], 1)
    return environment, rows.with_columns(reward=rewards)


def _outcomes(rows: pl.DataFrame) -> LoggedRewards:
    number = rows["number"].to_numpy()
    counts = rows["rows"].to_numpy() if "rows" in rows else np.ones(rows.height)
    totals = rows["won" if "won" in rows else "reward"].to_numpy()
    return LoggedRewards(number, counts, totals, int(number.max()) + 1)


def _attention(work: LoggedWork) -> Floats | float:
    return 1.0 if work.attention is None else work.attention[work.slots]


def _has_rewards_between(rows: pl.DataFrame) -> bool:
    return "reward" in rows and not rows["reward"].is_in([0.0, 1.0]).all()


def _summed(rows: pl.DataFrame, by: Sequence[str]) -> pl.DataFrame:
    """Sorted first, so that the order of an arm's rows does not change a run."""
    grouped = rows.group_by(by, maintain_order=True)
    if "reward" in rows:
        return grouped.agg(pl.col("reward").sort(), rows=pl.len())
    sums = grouped.agg(pl.col("won").sort(), pl.col("rows").sum())
    return sums.with_columns(pl.col("won").list.sum())


def _means(sums: pl.DataFrame) -> Floats:
    if "won" in sums:
        return (sums["won"] / sums["rows"]).clip(0, 1).to_numpy()
    counts = sums["rows"].to_numpy().astype(np.int64)
    rewards: Floats = sums["reward"].explode().to_numpy()
    return np.asarray(np.add.reduceat(rewards, np.cumsum(counts) - counts) / counts)


def _is_of(rows: pl.DataFrame, arms: pl.DataFrame) -> pl.Series:
    return rows["number"].is_in(arms["number"].implode())


def _with_enough_rows(arms: pl.DataFrame, least: int, notes: list[str]) -> pl.DataFrame:
    kept = arms.filter(pl.col("rows") >= least)
    dropped = arms.filter(pl.col("rows") < least)
    if kept.is_empty():
        raise InputError(f"no arm has {least:,} rows or trials. Lower min_rows")
    if dropped.height:
        few = f"fewer than {least:,} rows or trials" if least > 1 else "no trials"
        notes.append(
            Caution(
                f"dropped {dropped.height:,} arms with {few} "
                f"({int(dropped['rows'].sum()):,} in all): {described(dropped)}"
            )
        )
    if lost := sorted(set(dropped["group"]) - set(kept["group"])):
        notes.append(Caution(f"dropped {len(lost):,} groups with no arm left: {shown(lost)}"))
    return kept
