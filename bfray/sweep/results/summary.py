"""The summary table, which has one row for each configuration."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bfray.common.notation import to_csv
from bfray.common.statistics import ENDS, Moments
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.results.store import SUMMARY, Store
from bfray.sweep.results.tables import settings_row, settings_schema
from bfray.sweep.spec.model import Sweep


def summary_schema(sweep: Sweep) -> pa.Schema:
    statistics = [(f"{name}_{end}", pa.float64()) for name in sweep.metrics for end in ENDS]
    seeds, slack = ("seeds", pa.int64()), ("worst_floor_slack", pa.int64())
    return pa.schema([*settings_schema(sweep), seeds, *statistics, slack])


def summary_rows(store: Store) -> Iterator[dict[str, Any]]:
    """Give a row for each configuration that has a finished run."""
    sweep = store.sweep
    for config in sweep.configs:
        if finals := store.finished.finals(config):
            slack = finals["min_floor_slack"].min()
            yield (
                settings_row(sweep, config)
                | {"seeds": store.finished.count(config)}
                | final_values(sweep, finals)
                | {"worst_floor_slack": None if math.isnan(slack) else int(slack)}
            )


def final_values(sweep: Sweep, finals: Arrays) -> dict[str, float | None]:
    """Give each metric's mean over seeds at the end of the run, and the ends of its interval."""
    moments = Moments.of(np.array([finals[name] for name in sweep.metrics]).T)
    interval = [end.tolist() for end in moments.interval()]
    return {
        f"{name}_{end}": None if math.isnan(values[i]) else values[i]
        for i, name in enumerate(sweep.metrics)
        for end, values in zip(ENDS, interval, strict=True)
    }


def write_summary(store: Store) -> list[dict[str, Any]]:
    rows = list(summary_rows(store))
    store.folder.write(SUMMARY, to_csv(summary_schema(store.sweep).names, rows))
    return rows
