"""Replaying a run round by round, on the path that produced it."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bfray.bandit.environments import Environment
from bfray.common.arrays import Floats
from bfray.common.errors import InputError, located
from bfray.common.folder import Folder, Location
from bfray.common.locations import open_folder
from bfray.common.numbers import whole
from bfray.common.uploads import Uploads
from bfray.engines.record import Record
from bfray.engines.start import start_simulation
from bfray.plugins.files import working_in
from bfray.sweep.results.finished import FinishedRuns, Piece
from bfray.sweep.results.manifest import read_manifest, stored_files, with_inputs
from bfray.sweep.results.parts import BlockFiles
from bfray.sweep.results.store import TABLES
from bfray.sweep.spec.model import Config, Sweep

log = logging.getLogger(__name__)

_CHUNK = 1 << 18
_NAMES = pa.dictionary(pa.int32(), pa.string())
_COLUMNS = {"t": pa.int64(), "group": _NAMES, "arm": _NAMES, "reward": pa.float64()}


def write_trace(location: Location, run_id: str, out: str, most: float | None) -> int:
    """Write it to the Parquet file `out`, and return the number of rounds."""
    folder = open_folder(location)
    config, seed = _find(sweep := read_manifest(folder), run_id)
    environment = with_inputs(folder, config.environment)
    horizon = config.settings.horizon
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
    schema = pa.schema(
        _COLUMNS
        | ({"slot": pa.int64()} if environment.slots else {})
        | ({"kind": _NAMES} if environment.kinds else {})
    )
    files = stored_files(folder, next((code.files for code in config.own_code), ""))
    with (
        target.writing(name) as file,
        pq.ParquetWriter(file, schema, store_schema=False) as writer,
        working_in(files),
    ):
        simulation = start_simulation(environment, config.settings, seed)
        for columns in _columns(environment, simulation.traced(rounds, _CHUNK)):
            writer.write_table(pa.table([columns[name] for name in schema.names], schema=schema))
    _compare(simulation.record(), _stored_rewards(folder, sweep, config, seed), rounds)
    return rounds


def _columns(environment: Environment, chunks: Iterable[Floats]) -> Iterator[dict[str, object]]:
    """A row has the arm and the reward; then the round, slot and kind, if the run needs them."""
    groups = pa.array(environment.groups)
    arms = pa.array(environment.arms).dictionary_encode()
    kinds = pa.array([kind.name for kind in environment.kinds or ()], pa.string())
    written = 0
    for rows in chunks:
        pulled, *more = (rows[:, at].astype(np.int64) for at in (0, *range(2, rows.shape[1])))
        t, slot, kind = more or (
            written + 1 + np.arange(len(rows)),
            np.ones_like(pulled),
            0 * pulled,
        )
        written += len(rows)
        yield {
            "t": t,
            "group": pa.DictionaryArray.from_arrays(
                environment.group_of_arm[pulled].astype(np.int32), groups
            ),
            "arm": arms.take(pulled),
            "reward": rows[:, 1],
            "slot": slot,
            "kind": environment.kinds
            and pa.DictionaryArray.from_arrays(kind.astype(np.int32), kinds),
        }


def _stored_rewards(folder: Folder, sweep: Sweep, config: Config, seed: int) -> Floats:
    """The run's expected reward at the last few recorded rounds: all, only the last, or none."""
    parts = BlockFiles(folder, Uploads(folder))
    parts.scan_for(config.id, seed)
    for block in parts.blocks[config.id]:
        finished = FinishedRuns(replace(sweep, metric_code=()), parts)
        piece = Piece(range(seed, seed + 1), block)
        if block.has_details:
            return np.asarray(finished.details_in(config, piece)["curves.expected_reward"][0])
        return finished.finals_in(config, piece)["expected_reward"]
    return np.empty(0)


def _compare(replayed: Record, stored: Floats, rounds: int) -> None:
    kept = slice(len(replayed.t) - len(stored), None)
    t = replayed.t[kept]
    same = np.isclose(replayed.curves["expected_reward"][kept], stored, 1e-12)
    if len(differing := t[~same & (t <= rounds)]):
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
