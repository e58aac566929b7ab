"""An output folder's sweep, with what is finished, under way and failed."""

import itertools
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

from bfray.common.errors import InputError, StorageError
from bfray.common.folder import UNFINISHED_SUFFIX, Folder, Location, open_folder
from bfray.common.lock import driver_lock
from bfray.common.uploads import Uploads
from bfray.engines.record import Record, record_bytes
from bfray.results.checkpoints import CHECKPOINTS, Checkpoints
from bfray.results.manifest import claim, read_manifest, write_manifest
from bfray.results.parts import Parts
from bfray.sweep.model import Config, Sweep

Finished = tuple[Config, int, Record]

TABLES = ("runs", "curves", "groups", "arms")
SUMMARY, REPORT, FIGURES = "summary.csv", "report.html", "figures"

_TABLE_FILES = (*(f"{table}.parquet" for table in TABLES), SUMMARY)
_FAILURES = "store/failures.json"
_FIGURE_LIST = "store/figures.json"
_BLOCK_BYTES = 1 << 25


class Store:
    """Anyone may read one. Only the driver, inside `Store.driving`, stores runs in it."""

    def __init__(self, folder: Folder, sweep: Sweep, repair: bool = False) -> None:
        self.folder, self.sweep = folder, sweep
        self._uploads = Uploads(folder)
        self.parts = Parts(folder, self._uploads)
        self.checkpoints = Checkpoints(folder, self._uploads)
        self.failures: dict[str, str] = {}  # the cause, by run id
        self._has_new_failures = False
        self.refresh(repair)

    @classmethod
    def open(cls, location: Location) -> "Store":
        folder = open_folder(location)
        return cls(folder, read_manifest(folder))

    @classmethod
    @contextmanager
    def driving(cls, folder: Folder, sweep: Sweep) -> Iterator["Store"]:
        """Lock the folder and make `sweep` the one that it is about."""
        try:
            claim(folder)
        except StorageError as error:
            raise InputError(f"{error}. Or choose another --out") from None
        with driver_lock(folder):
            for place in ("", "store", "store/runs", "store/inputs", CHECKPOINTS, FIGURES):
                for name in folder.sizes(place):
                    if name.endswith(UNFINISHED_SUFFIX):
                        folder.remove(f"{place}/{name}".lstrip("/"))
            # No table of an earlier sweep may stand beside the new manifest.
            for name in folder.sizes().keys() & {*_TABLE_FILES, REPORT}:
                folder.remove(name)
            folder.remove(_FAILURES)
            replace_figures(folder, {})
            write_manifest(folder, sweep)
            yield cls(folder, sweep, repair=True)

    def refresh(self, repair: bool = False) -> None:
        self.checkpoints.scan()
        self.parts.scan(repair)
        self.failures = dict(_json(self.folder, _FAILURES) or {})

    def lacks_tables(self) -> bool:
        return not self.folder.sizes().keys() >= set(_TABLE_FILES)

    def finished_seeds(self, config: Config) -> list[int]:
        return [seed for seed in self.sweep.seeds if config.run_id(seed) in self.parts]

    def failures_of(self, config: Config) -> dict[int, str]:
        causes = ((seed, self.failures.get(config.run_id(seed))) for seed in self.sweep.seeds)
        return {seed: cause for seed, cause in causes if cause} if self.failures else {}

    def blocks(self, configs: Iterable[Config] | None = None) -> Iterator[list[Finished]]:
        """The finished runs in the sweep's order, a bounded amount at a time."""
        runs: list[tuple[Config, int]] = []
        size = 0
        for config in self.sweep.configs if configs is None else configs:
            each = record_bytes(config.settings.horizon, config.environment.sizes)
            for seed in self.finished_seeds(config):
                runs.append((config, seed))
                size += each
                if size >= _BLOCK_BYTES:
                    yield self._load(runs)
                    runs, size = [], 0
        if runs:
            yield self._load(runs)

    def finished(self, configs: Iterable[Config] | None = None) -> Iterator[Finished]:
        return itertools.chain.from_iterable(self.blocks(configs))

    def fail(self, run_id: str, cause: str) -> None:
        self.failures[run_id] = sys.intern(cause)
        self._has_new_failures = True

    def send(self) -> None:
        """Start to store new runs and failures. A run's checkpoint goes only once it is stored."""
        self._uploads.check()
        self.parts.send()
        if self._has_new_failures:
            self._uploads.put(_FAILURES, json.dumps(self.failures, indent=1).encode())
            self._has_new_failures = False
        self.checkpoints.drop(lambda run_id: run_id in self.parts)

    def flush(self) -> None:
        """Store everything, and wait for that."""
        self.send()
        self._uploads.wait()
        self.parts.close()
        self.send()  # for the checkpoints of the runs just stored
        self._uploads.wait()

    def _load(self, runs: list[tuple[Config, int]]) -> list[Finished]:
        records = self.parts.load(config.run_id(seed) for config, seed in runs)
        if len(records) < len(runs):
            raise InputError(
                f"stored runs have gone from {self.folder.location}. Run the sweep there again"
            )
        return [(c, seed, Record.from_bytes(records[c.run_id(seed)])) for c, seed in runs]


def figure_names(folder: Folder) -> list[str]:
    """The files in figures/ that bfray wrote; the user's own are left alone."""
    listed = _json(folder, _FIGURE_LIST) or {}
    return [name for name in folder.sizes(FIGURES) if name in listed]


def replace_figures(folder: Folder, files: Mapping[str, bytes]) -> None:
    for name in figure_names(folder):
        if name not in files:
            folder.remove(f"{FIGURES}/{name}")
    folder.write(_FIGURE_LIST, json.dumps(dict.fromkeys(files, "")).encode(), durable=False)
    uploads = Uploads(folder)
    for name, data in files.items():
        uploads.put(f"{FIGURES}/{name}", data, durable=False)
    uploads.wait()


def _json(folder: Folder, name: str) -> dict[str, str] | None:
    data = folder.read(name)
    try:
        return dict(json.loads(data or b"{}"))
    except (ValueError, TypeError):
        return None
