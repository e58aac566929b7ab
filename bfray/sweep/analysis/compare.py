"""Each configuration against its counterpart: paired, and corrected for the number of tests."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from bfray.common.errors import InputError, located
from bfray.common.statistics import RISK, holm
from bfray.common.text import counted
from bfray.sweep.analysis.selection import (
    Where,
    as_values,
    finished_entries,
    metric_named,
    selected,
)
from bfray.sweep.results.entries import Entry, Pair, differences
from bfray.sweep.results.store import Store
from bfray.sweep.results.tables import settings_row, settings_schema
from bfray.sweep.spec.matching import counterparts, having

log = logging.getLogger(__name__)


class Comparison(NamedTuple):
    pairs: list[Pair]
    table: pl.DataFrame  # with a row for each pair


def compare(store: Store, metric: str, against: Where, where: Where | None = None) -> Comparison:
    name = metric_named(store, metric).name
    entries = finished_entries(store)
    chosen = selected(store, entries, where)
    with located("against"):
        pairs = _pairs(store, entries, chosen, as_values(against))
    estimates = differences(pairs, name)
    difference, low, high = estimates.interval()
    p_values = estimates.p_values()
    adjusted = holm(p_values)
    is_clear = adjusted < RISK
    # The strictest of Holm's steps is what a comparison is sure to pass.
    needed = estimates.seeds_needed(RISK / max(int(np.isfinite(p_values).sum()), 1))
    results = {
        "seeds": estimates.seeds,
        "difference": difference,
        "low": low,
        "high": high,
        "p_value": p_values,
        "p_adjusted": adjusted,
        "verdict": np.select([~is_clear, difference < 0], ["unclear", "lower"], "higher"),
        "seeds_needed": np.where(is_clear, np.nan, needed),
    }
    table = settings_frame(store, [entry for entry, _ in pairs])
    table.insert_column(1, pl.Series("against_id", [other.config.id for _, other in pairs]))
    table = table.hstack(pl.DataFrame(results, nan_to_null=True))
    return Comparison(pairs, table.cast({"seeds_needed": pl.Int64}, strict=False))


def settings_frame(store: Store, entries: Sequence[Entry]) -> pl.DataFrame:
    """Give the columns with which `summary` begins."""
    rows = [settings_row(store.sweep, entry.config) for entry in entries]
    return pl.DataFrame(pa.Table.from_pylist(rows, pa.schema(settings_schema(store.sweep))))


def _pairs(store: Store, entries: list[Entry], chosen: list[Entry], against: Where) -> list[Pair]:
    if not against:
        raise InputError("it is empty. Name what to compare with, such as policy = bf-ucb")
    references = having(store.sweep.configs, against)
    matched = counterparts(list(dict.fromkeys([*(e.config for e in chosen), *references])), against)
    by_config = {entry.config: entry for entry in entries}
    others = [entry for entry in chosen if matched.get(entry.config.id) is not entry.config]
    if not others:
        raise InputError("every configuration has these values, so none is left to compare")
    pairs = [
        (entry, by_config[counterpart])
        for entry in others
        if (counterpart := matched.get(entry.config.id)) and counterpart in by_config
    ]
    if not pairs:
        raise InputError("no other configuration is in the same world as one with these values")
    if len(pairs) < len(others):
        log.warning(
            "left out %s, whose world has no finished configuration to compare with",
            counted(len(others) - len(pairs), "configuration"),
        )
    return pairs
