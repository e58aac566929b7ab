"""The summary table, which has one row for each configuration."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from bfray.common.notation import to_csv
from bfray.common.statistics import ENDS, Moments
from bfray.engines.record import FINALS
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.results.store import SUMMARY, Store
from bfray.sweep.results.tables import SETTING_COLUMNS, settings_row

SUMMARY_SCHEMA = pa.schema(
    SETTING_COLUMNS
    | {"seeds": pa.int64()}
    | {f"{name}_{end}": pa.float64() for name in FINALS for end in ENDS}
    | {"worst_floor_slack": pa.int64()}
)


def summary_rows(store: Store) -> Iterator[dict[str, Any]]:
    """For each configuration with a finished run."""
    for config in store.sweep.configs:
        if finals := store.finished.finals(config):
            yield (
                settings_row(config)
                | {"seeds": store.finished.count(config)}
                | final_values(finals)
                | {"worst_floor_slack": int(finals["min_floor_slack"].min())}
            )


def final_values(finals: Arrays) -> dict[str, float | None]:
    """Each final metric's mean over seeds, and the ends of its interval."""
    moments = Moments.of(np.array([finals[name] for name in FINALS]).T)
    interval = [end.tolist() for end in moments.interval()]
    return {
        f"{name}_{end}": None if math.isnan(values[i]) else values[i]
        for i, name in enumerate(FINALS)
        for end, values in zip(ENDS, interval, strict=True)
    }


def write_summary(store: Store) -> list[dict[str, Any]]:
    rows = list(summary_rows(store))
    store.folder.write(SUMMARY, to_csv(SUMMARY_SCHEMA.names, rows))
    return rows
