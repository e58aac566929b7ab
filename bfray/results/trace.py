"""Replaying a run round by round, on the path that produced it."""

import logging

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bfray.common.errors import InputError, located
from bfray.common.folder import Location, open_folder
from bfray.common.numbers import whole
from bfray.engines.record import Record
from bfray.engines.start import start_simulation
from bfray.results.manifest import read_manifest, with_inputs
from bfray.results.parts import find_record
from bfray.results.store import TABLES
from bfray.sweep.model import Config, Sweep

log = logging.getLogger(__name__)

_CHUNK = 1 << 18
_NAMES = pa.dictionary(pa.int32(), pa.string())
_SCHEMA = pa.schema({"t": pa.int64(), "group": _NAMES, "arm": _NAMES, "reward": pa.float64()})


def write_trace(location: Location, run_id: str, out: str, most: float | None) -> int:
    """Returns the number of rounds written."""
    folder = open_folder(location)
    config, seed = _find(read_manifest(folder), run_id)
    environment, horizon = with_inputs(folder, config.environment), config.settings.horizon
    if Config.identified(environment, config.settings).id != config.id:
        raise InputError(
            f"{run_id} cannot be replayed: another version of the engine or other inputs made it. "
            "Run the sweep again, or use the bfray version in its manifest.json"
        )
    with located("--rounds"):
        rounds = horizon if most is None else min(horizon, whole(most, 1, 10**18))
    parent, slash, name = out.rpartition("/")
    target = open_folder(parent + slash or ".")
    if not name or (target.location == folder.location and name.removesuffix(".parquet") in TABLES):
        raise InputError(f"--out: {out} is a folder or one of the sweep's tables. Name a new file")
    simulation = start_simulation(environment, config.settings, seed)
    groups, written = pa.array(environment.groups), 0
    arms = pa.array(environment.arms).dictionary_encode()
    with (
        target.writing(name) as file,
        pq.ParquetWriter(file, _SCHEMA, store_schema=False) as writer,
    ):
        for rows in simulation.traced(rounds, _CHUNK):
            pulled, rewards = rows[:, 0].astype(np.int32), rows[:, 1]
            of_group = environment.group_of_arm[pulled].astype(np.int32)
            columns: list[object] = [np.arange(len(rows)) + written + 1]
            written += len(rows)
            columns += [
                pa.DictionaryArray.from_arrays(of_group, groups),
                arms.take(pulled),
                rewards,
            ]
            writer.write_table(pa.table(columns, schema=_SCHEMA))
    if stored := find_record(folder, run_id):
        _compare(simulation.record(), Record.from_bytes(stored), rounds)
    return rounds


def _compare(replayed: Record, stored: Record, rounds: int) -> None:
    same = np.isclose(replayed.metric("expected_reward"), stored.metric("expected_reward"), 1e-12)
    if len(differing := stored.t[~same & (stored.t <= rounds)]):
        log.warning(
            "This trace is not the stored run: they differ by round %d. Your own policy must take "
            "all randomness from seen.rng (a class: problem.rng), and keep no global state.",
            differing[0],
        )


def _find(sweep: Sweep, run_id: str) -> tuple[Config, int]:
    config_id, _, seed = run_id.partition("-")
    for config in sweep.configs:
        if config.id == config_id and seed in map(str, sweep.seeds):
            return config, int(seed)
    raise InputError(
        f"the sweep has no run {run_id!r}. Take a run_id from runs.parquet, "
        f"such as {sweep.configs[0].run_id(sweep.seeds[0])}"
    )
