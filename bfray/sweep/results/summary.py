"""The summary table, which has one row for each configuration."""

import math
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa

from bfray.common.notation import to_csv
from bfray.common.statistics import ENDS, Estimate, growth_exponent
from bfray.engines.record import recorded_rounds
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.results.store import SUMMARY, Store
from bfray.sweep.results.tables import settings_row, settings_schema
from bfray.sweep.spec.model import Config, Sweep

EXPONENTS = {"regret": "regret_exponent", "fairness_regret": "fairness_regret_exponent"}

_ROUNDING = 1e-9  # A curve as low as this is made of rounding errors.
# The summary and the report both want every exponent, and reading the curves is slow.
_FITTED: WeakKeyDictionary[Store, dict[tuple[str, int], dict[str, float]]] = WeakKeyDictionary()


def summary_schema(sweep: Sweep) -> pa.Schema:
    columns = [*settings_schema(sweep), ("seeds", pa.int64())]
    columns += [(f"{name}_{end}", pa.float64()) for name in sweep.metrics for end in ENDS]
    columns += [("worst_floor_slack", pa.int64())]
    columns += [(name, pa.float64()) for name in EXPONENTS.values()]
    return pa.schema(columns)


def summary_rows(store: Store) -> Iterator[dict[str, Any]]:
    """Give a row for each configuration that has a finished run."""
    sweep = store.sweep
    for config in sweep.configs:
        if finals := store.finished.finals(config):
            slack = finals["min_floor_slack"].min()
            fitted = exponents(store, config)
            yield (
                settings_row(sweep, config)
                | {"seeds": store.finished.count(config)}
                | final_values(sweep, finals)
                | {"worst_floor_slack": None if math.isnan(slack) else int(slack)}
                | {column: _or_none(fitted[name]) for name, column in EXPONENTS.items()}
            )


def final_values(sweep: Sweep, finals: Arrays) -> dict[str, float | None]:
    """Give each metric's mean over seeds at the end of the run, and the ends of its interval.

    A seed on which a metric is NaN is left out of that metric's mean.
    """
    samples = np.array([finals[name] for name in sweep.metrics])
    ends = [end.tolist() for end in Estimate.of(samples).interval()]
    return {
        f"{name}_{end}": _or_none(values[i])
        for i, name in enumerate(sweep.metrics)
        for end, values in zip(ENDS, ends, strict=True)
    }


def exponents(store: Store, config: Config) -> dict[str, float]:
    """Fit how fast the mean curve of each regret grows. It is NaN where that is not positive."""
    fitted = _FITTED.setdefault(store, {})
    key = config.id, store.finished.count(config)
    if key not in fitted:
        averages = store.finished.averages(config, [f"curves.{name}" for name in EXPONENTS])
        t = recorded_rounds(config.settings.horizon)
        fitted[key] = {
            name: growth_exponent(t, averages[f"curves.{name}"].mean, _ROUNDING)
            for name in EXPONENTS
        }
    return fitted[key]


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value


def write_summary(store: Store) -> list[dict[str, Any]]:
    rows = list(summary_rows(store))
    store.folder.write(SUMMARY, to_csv(summary_schema(store.sweep).names, rows))
    return rows
