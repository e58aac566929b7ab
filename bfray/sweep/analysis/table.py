"""A table of means for a paper, with the best of each set of rivals marked, and its ties."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import polars as pl

from bfray.bandit.metrics import Better, Metric
from bfray.common.errors import InputError
from bfray.common.notation import Rounded, rounded
from bfray.common.statistics import ENDS, RISK, Estimate, find_least
from bfray.sweep.analysis.compare import settings_frame
from bfray.sweep.analysis.points import title_of
from bfray.sweep.analysis.selection import Where, finished_entries, metric_named, selected
from bfray.sweep.results.entries import Entry, by_seed, grouped, means, world_keys, yardstick_keys
from bfray.sweep.results.labels import varying
from bfray.sweep.results.store import Store


class Mark(StrEnum):
    BEST = "best"
    TIED = "tied"


class Cell(NamedTuple):
    number: Rounded
    mark: Mark | None


class Line(NamedTuple):
    """A row as a reader sees it."""

    texts: list[str]
    cells: list[Cell]
    starts_block: bool


class MetricColumn(NamedTuple):
    metric: Metric
    estimates: Estimate
    marks: list[Mark | None]


@dataclass(frozen=True)
class PaperTable:
    store: Store
    keys: list[str]  # the settings that tell the rows apart
    block_keys: list[str]  # those that the rows of a block share
    blocks: list[list[Entry]]  # The rows of a block are rivals.
    columns: list[MetricColumn]

    @property
    def entries(self) -> list[Entry]:
        return [entry for block in self.blocks for entry in block]

    @property
    def common_seeds(self) -> int | None:
        """The number of seeds behind every mean, if it is the same for all."""
        counts = np.unique([column.estimates.seeds for column in self.columns])
        return int(counts[0]) if len(counts) == 1 else None

    def headers(self) -> tuple[list[str], list[str]]:
        """Give the titles of the columns of text, and those of the metrics."""
        texts = [*map(title_of, self.keys), *([] if self.common_seeds else ["seeds"])]
        return texts, [column.metric.label for column in self.columns]

    def lines(self) -> list[Line]:
        has_rivals = any(len(block) > 1 for block in self.blocks)
        starts = {block[0] for block in self.blocks[1:] if has_rivals}
        seeds = np.array([column.estimates.seeds for column in self.columns]).T.tolist()
        cells = zip(*map(_cells, self.columns), strict=True)
        shows_seeds = not self.common_seeds
        lines = []
        for entry, counts, own in zip(self.entries, seeds, cells, strict=True):
            texts = [entry.settings.get(key, "–") for key in self.keys]
            if shows_seeds:  # A metric that was NaN on some seeds has fewer.
                texts.append(" / ".join(map(str, counts if len(set(counts)) > 1 else counts[:1])))
            lines.append(Line(texts, list(own), entry in starts))
        return lines

    def frame(self) -> pl.DataFrame:
        """Give the numbers with all their digits, under the names that `summary` has for them."""
        entries = self.entries
        settings = settings_frame(self.store, entries)
        telling = [
            column.name
            for column in settings
            if column.name in ("config_id", "policy") or column.drop_nulls().n_unique() > 1
        ]
        columns = [pl.Series("seeds", [len(entry.seeds) for entry in entries])]
        for metric, estimates, marks in self.columns:
            for end, values in zip(ENDS, estimates.interval(), strict=True):
                columns.append(pl.Series(f"{metric.name}_{end}", values, nan_to_null=True))
            names = [mark and mark.value for mark in marks]
            columns.append(pl.Series(f"{metric.name}_mark", names, pl.String))
        return settings.select(telling).hstack(columns)


def make_table(store: Store, names: Sequence[str] | str, where: Where | None = None) -> PaperTable:
    if not (listed := [names] if isinstance(names, str) else list(names)):
        raise InputError("name at least one metric, such as regret")
    metrics = list(dict.fromkeys(metric_named(store, name) for name in listed))
    entries = selected(store, finished_entries(store), where)
    varied = varying([entry.settings for entry in entries])
    worlds = world_keys(varied)
    # A run is scored against the fair policy of its β and its merit, so rivals share those too.
    shared = [*worlds, *yardstick_keys(varied)]
    if len(grouped(entries, shared)) == len(entries):
        shared = worlds
    blocks = [block for world in grouped(entries, worlds) for block in grouped(world, shared)]
    block_keys = [key for key in shared if key in varied]
    keys = [*block_keys, *(key for key in varied if key not in shared)]
    in_order = [entry for block in blocks for entry in block]
    columns = [
        MetricColumn(
            metric,
            means(in_order, metric.name),
            [mark for block in blocks for mark in _marks(block, metric)],
        )
        for metric in metrics
    ]
    return PaperTable(store, keys or ["policy"], block_keys, blocks, columns)


def _marks(rivals: list[Entry], metric: Metric) -> list[Mark | None]:
    marks: list[Mark | None] = [None] * len(rivals)
    if metric.better is None or len(rivals) < 2:
        return marks
    values = by_seed(rivals, [entry.final(metric.name) for entry in rivals])
    has_failed = np.array([entry.has_failed_runs for entry in rivals])
    known = np.flatnonzero(~np.isnan(values).all(axis=1) & ~has_failed)
    if len(known) < 2:
        return marks
    sign = 1 if metric.better is Better.LOWER else -1
    least = find_least(sign * values[known], RISK / (len(known) - 1))
    for at in known[least.is_tied]:
        marks[at] = Mark.TIED
    for at in (known[least.leader], *known[least.is_identical]):
        marks[at] = Mark.BEST
    return marks


def _cells(column: MetricColumn) -> list[Cell]:
    is_share = column.metric.unit == "share"
    estimates = column.estimates
    numbers = zip(estimates.mean.tolist(), estimates.margin().tolist(), column.marks, strict=True)
    return [Cell(rounded(mean, margin, is_share), mark) for mean, margin, mark in numbers]
