"""One row a configuration, and CSV in which text stays text."""

import csv
import io
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from bfray.engines.record import FINALS
from bfray.results.statistics import ENDS, Moments
from bfray.results.store import SUMMARY, Store
from bfray.results.tables import SETTINGS, settings_row

SUMMARY_SCHEMA = pa.schema(
    SETTINGS
    | {"seeds": pa.int64()}
    | {f"{name}_{end}": pa.float64() for name in FINALS for end in ENDS}
    | {"worst_floor_slack": pa.int64()}
)


def summary_rows(store: Store) -> Iterator[dict[str, Any]]:
    """For each configuration with a finished run."""
    slack = FINALS.index("min_floor_slack")
    for config, runs in itertools.groupby(store.finished(), key=lambda run: run[0]):
        moments, worst = Moments(), math.inf
        for _, _, record in runs:
            moments.add(finals := record.finals())
            worst = min(worst, finals[slack])
        yield (
            settings_row(config)
            | {"seeds": moments.count}
            | final_values(moments)
            | {"worst_floor_slack": int(worst)}
        )


def final_values(finals: Moments) -> dict[str, float | None]:
    interval = [end.tolist() for end in finals.interval()]
    return {
        f"{name}_{end}": None if math.isnan(values[i]) else values[i]
        for i, name in enumerate(FINALS)
        for end, values in zip(ENDS, interval, strict=True)
    }


def write_summary(store: Store) -> list[dict[str, Any]]:
    rows = list(summary_rows(store))
    store.folder.write(SUMMARY, to_csv(SUMMARY_SCHEMA.names, rows))
    return rows


def to_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows([_cell(row[column]) for column in columns] for row in rows)
    return text.getvalue().encode()


def _cell(value: object) -> object:
    if isinstance(value, list | tuple):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # or a spreadsheet would run it as a formula
    return value
