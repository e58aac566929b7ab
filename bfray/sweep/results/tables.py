"""Stored blocks of runs into the four tables."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from numpy.typing import NDArray

from bfray.bandit.metrics import METRICS
from bfray.engines.record import ARM_COLUMNS, GROUP_COLUMNS, recorded_rounds
from bfray.sweep.results.blocks import details_bytes
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.results.seeds import as_array
from bfray.sweep.results.store import TABLES, Store
from bfray.sweep.spec.columns import FIXED_COLUMNS, axis_text, column_values
from bfray.sweep.spec.model import Config, Sweep

_TYPES = {
    "text": pa.string(),
    "float": pa.float64(),
    "int": pa.int64(),
    "bool": pa.bool_(),
    "texts": pa.list_(pa.string()),
    "floats": pa.list_(pa.float64()),
    "ints": pa.list_(pa.int64()),
}
_COUNTS = ("pulls", "floor", *(name for name, metric in METRICS.items() if metric.is_count))
_CHUNK_BYTES = 1 << 24
_ROW_BYTES = 500  # of the `runs` table


class _Runs(NamedTuple):
    config: Config
    seeds: range
    arrays: Arrays

    @property
    def rounds(self) -> NDArray[np.int64]:
        return recorded_rounds(self.config.settings.horizon)


def settings_schema(sweep: Sweep) -> pa.Schema:
    """Give the columns that `runs` and `summary` share."""
    columns = FIXED_COLUMNS | sweep.axis_columns
    return pa.schema({name: _TYPES[column_type] for name, column_type in columns.items()})


def settings_row(sweep: Sweep, config: Config) -> dict[str, Any]:
    """Give a configuration's value in each column of `settings_schema`."""
    values = column_values(config)
    row = {name: values[name] for name in FIXED_COLUMNS}
    for name, column_type in sweep.axis_columns.items():
        value = values.get(name)
        row[name] = axis_text(value) if column_type == "text" and value is not None else value
    return row


def run_ids(config_ids: str | pa.Array, seeds: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(config_ids, seeds.cast(pa.string()), "-")


def table_pieces(store: Store, name: str) -> Iterator[pa.Table]:
    """The table in pieces of a bounded size. There is at least one, which may be empty."""
    yield _plain(_build(store, name, []))
    yield from (_plain(_build(store, name, chunk)) for chunk in _chunks(store, name != "runs"))


def load_libraries() -> None:
    """Arrow imports pandas at its first table. Another thread must not meet half of that import."""
    pa.table({"seed": np.empty(0)})


def write_tables(store: Store, stop: threading.Event | None = None) -> None:
    """Write a chunk of runs at a time, so that memory does not grow with the sweep."""
    with ExitStack() as stack:
        writers = {}
        for name in store.tables:
            schema = _build(store, name, []).schema
            file = stack.enter_context(store.folder.writing(f"{name}.parquet"))
            repeated = [f.name for f in schema if not pa.types.is_floating(f.type)]
            writers[name] = stack.enter_context(
                pq.ParquetWriter(
                    file, schema, compression="zstd", use_dictionary=repeated, store_schema=False
                )
            )
        for chunk in _chunks(store, store.sweep.keeps_details):
            if stop and stop.is_set():
                raise KeyboardInterrupt  # so that no half of a table is kept
            for name, writer in writers.items():
                writer.write_table(_build(store, name, chunk))


def _chunks(store: Store, with_details: bool) -> Iterator[list[_Runs]]:
    chunk: list[_Runs] = []
    size = 0
    finished = store.finished
    for config in store.sweep.configs:
        for piece in finished.pieces(config):
            arrays = finished.finals_in(config, piece)
            arrays |= finished.details_in(config, piece) if with_details else {}
            chunk.append(_Runs(config, piece.seeds, arrays))
            size += len(piece.seeds) * (_ROW_BYTES + with_details * details_bytes(config))
            if size >= _CHUNK_BYTES:
                yield chunk
                chunk = []
                size = 0
    if chunk:
        yield chunk


def _build(store: Store, name: str, chunk: Sequence[_Runs]) -> pa.Table:
    """Repeated text is dictionary-encoded, which `_plain` undoes."""
    columns = _BUILDERS[name](store, chunk)
    if name in ("groups", "arms") and any(e.slots for e in store.sweep.environments.values()):
        columns |= _numbers(chunk, f"{name}.", ["exposure"])
    return pa.table(columns)


def _plain(table: pa.Table) -> pa.Table:
    fields = [(f.name, pa.string()) if pa.types.is_dictionary(f.type) else f for f in table.schema]
    return table.cast(pa.schema(fields))


def _runs(store: Store, chunk: Sequence[_Runs]) -> dict[str, Any]:
    sweep = store.sweep
    schema = settings_schema(store.sweep)
    configs = dict.fromkeys(runs.config for runs in chunk)
    rows = {config: settings_row(sweep, config) for config in configs}
    settings = pa.Table.from_pylist([rows[runs.config] for runs in chunk], schema)
    settings = settings.take(_owners(chunk))
    return {
        "run_id": _run_ids(chunk),
        **dict(zip(schema.names, settings.columns, strict=True)),
        "seed": as_array(runs.seeds for runs in chunk),
        **_numbers(chunk, "", [*sweep.metrics, "cpu_seconds"]),
    }


def _curves(store: Store, chunk: Sequence[_Runs]) -> dict[str, Any]:
    names = [name for name, metric in store.sweep.metrics.items() if metric.has_curve]
    return {
        "run_id": _repeated_run_ids(chunk, "curves.reward"),
        "t": _for_each_run(chunk, lambda runs: runs.rounds),
        **_numbers(chunk, "curves.", names),
    }


def _groups(_store: Store, chunk: Sequence[_Runs]) -> dict[str, Any]:
    def count(runs: _Runs) -> int:
        return len(runs.config.environment.sizes)

    return {
        "run_id": _repeated_run_ids(chunk, "groups.pulls"),
        "t": _for_each_run(chunk, lambda runs: runs.rounds.repeat(count(runs))),
        "group": _names(chunk, "groups", lambda r: np.tile(np.arange(count(r)), len(r.rounds))),
        **_numbers(chunk, "groups.", GROUP_COLUMNS),
    }


def _arms(_store: Store, chunk: Sequence[_Runs]) -> dict[str, Any]:
    return {
        "run_id": _repeated_run_ids(chunk, "arms.pulls"),
        "group": _names(chunk, "groups", lambda runs: runs.config.environment.group_of_arm),
        "arm": _names(chunk, "arms", lambda runs: slice(None)),
        **_numbers(chunk, "arms.", ARM_COLUMNS),
    }


_BUILDERS: dict[str, Callable[[Store, Sequence[_Runs]], dict[str, Any]]] = dict(
    zip(TABLES, (_runs, _curves, _groups, _arms), strict=True)
)


def _numbers(chunk: Sequence[_Runs], prefix: str, names: Sequence[str]) -> dict[str, Any]:
    """What is not known becomes null, as does the exposure of a run without slots."""

    def column(name: str) -> Any:
        pieces = [
            runs.arrays[prefix + name].ravel()
            if prefix + name in runs.arrays
            else np.full(runs.arrays[prefix + "pulls"].size, np.nan)
            for runs in chunk
        ]
        values = pa.array(_joined(pieces, np.float64), from_pandas=True)
        return values.cast(pa.int64(), safe=False) if name in _COUNTS else values

    return {name: column(name) for name in names}


def _joined(arrays: Sequence[NDArray[Any]], dtype: type = np.int64) -> NDArray[Any]:
    return np.concatenate([np.empty(0, dtype), *arrays], dtype=dtype, casting="unsafe")


def _for_each_run(
    chunk: Sequence[_Runs], rows_of: Callable[[_Runs], NDArray[Any]], dtype: type = np.int64
) -> NDArray[Any]:
    """A column that is the same for all runs of a configuration."""
    return _joined([np.tile(rows_of(runs), len(runs.seeds)) for runs in chunk], dtype)


def _owners(chunk: Sequence[_Runs]) -> NDArray[np.int64]:
    """Give each run the position of its range in the chunk."""
    return np.arange(len(chunk)).repeat([len(runs.seeds) for runs in chunk])


def _run_ids(chunk: Sequence[_Runs]) -> pa.Array:
    configs = pa.array([runs.config.id for runs in chunk], pa.string()).take(_owners(chunk))
    return run_ids(configs, pa.array(as_array(runs.seeds for runs in chunk)))


def _repeated_run_ids(chunk: Sequence[_Runs], column: str) -> pa.Array:
    """Each run's id, once for each of its values in `column`."""
    counts = np.array([runs.arrays[column][0].size for runs in chunk], np.int64)[_owners(chunk)]
    positions = np.arange(len(counts), dtype=np.int32).repeat(counts)
    return pa.DictionaryArray.from_arrays(positions, _run_ids(chunk))


def _names(chunk: Sequence[_Runs], attribute: str, positions: Callable[[_Runs], Any]) -> pa.Array:
    """The environment's `groups` or `arms` at each run's positions."""
    codes: dict[str, int] = {}
    coded = {
        environment: np.array(
            [codes.setdefault(n, len(codes)) for n in getattr(environment, attribute)]
        )
        for environment in dict.fromkeys(runs.config.environment for runs in chunk)
    }
    indices = _for_each_run(chunk, lambda r: coded[r.config.environment][positions(r)], np.int32)
    return pa.DictionaryArray.from_arrays(indices, pa.array(list(codes), pa.string()))
