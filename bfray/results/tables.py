"""Stored runs into the four tables."""

import json
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from bfray.engines.record import ARM_COLUMNS, FINALS, GROUP_COLUMNS, METRICS
from bfray.results.store import TABLES, Finished, Store
from bfray.sweep.model import Config

SETTINGS = {
    "config_id": pa.string(),
    "environment": pa.string(),
    "policy": pa.string(),
    "beta": pa.list_(pa.float64()),
    "delta": pa.float64(),
    "merit": pa.string(),
    "confidence": pa.string(),
    "optimism": pa.string(),
    "refresh": pa.float64(),
    "mean_range": pa.list_(pa.float64()),
    "policy_params": pa.string(),
    "merit_params": pa.string(),
    "groups": pa.list_(pa.string()),
    "sizes": pa.list_(pa.int64()),
    "horizon": pa.int64(),
    "batch": pa.string(),
    "floors": pa.string(),
    "half_life": pa.float64(),
    "wait": pa.int64(),
}
_COUNTS = ("t", "pulls", "floor", "min_floor_slack")


def settings_row(config: Config) -> dict[str, Any]:
    settings, environment = config.settings, config.environment
    row = vars(settings) | {
        "config_id": config.id,
        "environment": environment.name,
        "beta": [float(share) for share in settings.beta],
        "groups": environment.groups,
        "sizes": environment.sizes,
        "floors": settings.floors or ("total" if settings.has_floors else None),
    }
    for role, code in ("policy", settings.policy_code), ("merit", settings.merit_code):
        row[f"{role}_params"] = json.dumps(code.params) if code and code.params else None
    return {key: row[key] for key in SETTINGS}


def build_table(name: str, runs: Sequence[Finished]) -> pa.Table:
    """Repeated text is dictionary-encoded, which `plain` undoes."""
    return pa.table(_BUILDERS[name](runs))


def plain(table: pa.Table) -> pa.Table:
    fields = [(f.name, pa.string()) if pa.types.is_dictionary(f.type) else f for f in table.schema]
    return table.cast(pa.schema(fields))


def write_tables(store: Store, stop: threading.Event | None = None) -> None:
    """A block of runs at a time, so that memory does not grow with the sweep."""
    with ExitStack() as stack:
        writers = {}
        for name in TABLES:
            schema = build_table(name, []).schema
            file = stack.enter_context(store.folder.writing(f"{name}.parquet"))
            repeated = [f.name for f in schema if not pa.types.is_floating(f.type)]
            writers[name] = stack.enter_context(
                pq.ParquetWriter(
                    file, schema, compression="zstd", use_dictionary=repeated, store_schema=False
                )
            )
        for block in store.blocks():
            if stop and stop.is_set():
                raise KeyboardInterrupt  # so that no half of a table is kept
            for name, writer in writers.items():
                writer.write_table(build_table(name, block))


def _runs(runs: Sequence[Finished]) -> dict[str, Any]:
    configs = {config.id: config for config, _, _ in runs}
    positions = {key: position for position, key in enumerate(configs)}
    settings = pa.Table.from_pylist(list(map(settings_row, configs.values())), pa.schema(SETTINGS))
    settings = settings.take(pa.array([positions[c.id] for c, _, _ in runs], pa.int64()))
    return {
        "run_id": pa.array([config.run_id(seed) for config, seed, _ in runs], pa.string()),
        **dict(zip(SETTINGS, settings.columns, strict=True)),
        "seed": pa.array([seed for _, seed, _ in runs], pa.int64()),
        **_numbers(FINALS, [record.finals() for _, _, record in runs]),
        **_numbers(["cpu_seconds"], [np.array(record.cpu_seconds) for _, _, record in runs]),
    }


def _curves(runs: Sequence[Finished]) -> dict[str, Any]:
    return {
        "run_id": _run_ids(runs, [len(record.t) for _, _, record in runs]),
        **_numbers(["t"], [record.t for _, _, record in runs]),
        **_numbers(METRICS, [record.curves for _, _, record in runs]),
    }


def _groups(runs: Sequence[Finished]) -> dict[str, Any]:
    shapes = [record.groups.shape[1:] for _, _, record in runs]
    positions = {shape: np.tile(np.arange(shape[1]), shape[0]) for shape in set(shapes)}
    return {
        "run_id": _run_ids(runs, [rounds * groups for rounds, groups in shapes]),
        **_numbers(["t"], [record.t.repeat(record.groups.shape[2]) for _, _, record in runs]),
        "group": _names(runs, "groups", [positions[shape] for shape in shapes]),
        **_numbers(GROUP_COLUMNS, [record.groups for _, _, record in runs]),
    }


def _arms(runs: Sequence[Finished]) -> dict[str, Any]:
    counts = [record.arms.shape[1] for _, _, record in runs]
    return {
        "run_id": _run_ids(runs, counts),
        "group": _names(runs, "groups", [c.environment.group_of_arm for c, _, _ in runs]),
        "arm": _names(runs, "arms", [np.arange(count) for count in counts]),
        **_numbers(ARM_COLUMNS, [record.arms for _, _, record in runs]),
    }


_BUILDERS: dict[str, Callable[[Sequence[Finished]], dict[str, Any]]] = dict(
    zip(TABLES, (_runs, _curves, _groups, _arms), strict=True)
)


def _numbers(names: Sequence[str], arrays: Sequence[NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Columns from arrays whose first axis runs over `names`."""
    pieces = [array.reshape(len(names), -1) for array in arrays]
    columns = np.concatenate([np.empty((len(names), 0)), *pieces], axis=1)
    return {
        name: column.astype(np.int64) if name in _COUNTS else column
        for name, column in zip(names, columns, strict=True)
    }


def _run_ids(runs: Sequence[Finished], counts: list[int]) -> pa.Array:
    ids = pa.array([config.run_id(seed) for config, seed, _ in runs], pa.string())
    return pa.DictionaryArray.from_arrays(np.arange(len(runs), dtype=np.int32).repeat(counts), ids)


def _names(runs: Sequence[Finished], kind: str, positions: list[NDArray[Any]]) -> pa.Array:
    """The environment's `groups` or `arms` at each run's positions."""
    codes: dict[str, int] = {}
    coded = {
        environment: np.array([codes.setdefault(n, len(codes)) for n in getattr(environment, kind)])
        for environment in dict.fromkeys(config.environment for config, _, _ in runs)
    }
    pieces = [coded[c.environment][at] for (c, _, _), at in zip(runs, positions, strict=True)]
    indices = np.concatenate([np.empty(0, np.int32), *pieces], dtype=np.int32)
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(codes), pa.string()))
