"""An output folder's sweep, with what is finished, under way and failed."""

import json
import logging
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from bfray.common.errors import InputError, StorageError
from bfray.common.folder import UNFINISHED_SUFFIX, Folder, Location
from bfray.common.locations import open_folder
from bfray.common.lock import driver_lock
from bfray.common.text import counted
from bfray.common.uploads import Uploads
from bfray.sweep.results.checkpoints import CHECKPOINTS, Checkpoints
from bfray.sweep.results.earlier import was_misscored
from bfray.sweep.results.finished import FinishedRuns
from bfray.sweep.results.inquiry import Inquiry
from bfray.sweep.results.manifest import claim, read_manifest, write_manifest
from bfray.sweep.results.parts import BlockFiles
from bfray.sweep.spec.model import Config, Sweep, split_run_id

log = logging.getLogger(__name__)

TABLES = ("runs", "curves", "groups", "arms")
SUMMARY = "summary.csv"
ANSWERS = "answers.csv"
REPORT = "report.html"
FIGURES = "figures"

_TABLE_FILES = (*(f"{table}.parquet" for table in TABLES), SUMMARY, ANSWERS)
FAILURES = "store/failures.json"
_CODE_WARNINGS = "store/doubts.json"
_FIGURE_LIST = "store/figures.json"


class Store:
    """Anyone may read one. Only the driver, inside `Store.driving`, stores runs in it."""

    def __init__(self, folder: Folder, sweep: Sweep, repair: bool = False) -> None:
        self.folder = folder
        self.sweep = sweep
        self._uploads = Uploads(folder)
        self.parts = BlockFiles(folder, self._uploads)
        self.finished = FinishedRuns(sweep, self.parts)
        self.configs = {config.id: config for config in sweep.configs}
        self.checkpoints = Checkpoints(folder, self._uploads)
        self.failures: dict[str, str] = {}  # the cause, by run id
        self._failures_by_config: dict[str, dict[int, str]] = defaultdict(dict)
        self._has_new_failures = False
        # What was found wrong with a user's code while it ran, by configuration and metrics.
        self._code_warnings = _json(folder, _CODE_WARNINGS)
        self._has_new_doubts = False
        self.inquiry: Inquiry | None = None
        if question := sweep.question:
            self.inquiry = Inquiry(sweep, question, self.parts, self.finished, self.failures_of)
        self.refresh(repair)

    @classmethod
    def open(cls, location: Location) -> "Store":
        folder = open_folder(location)
        store = cls(folder, read_manifest(folder))
        if store.sweep.is_from_earlier_release:
            store._warn_of_outdated_runs()
        return store

    def _warn_of_outdated_runs(self) -> None:
        outdated = list(filter(self.finished.has_outdated_runs, self.sweep.configs))
        causes = []
        if any(map(was_misscored, outdated)):
            causes.append(
                "bfray 0.3 scored policies that have no floors against a floor of 0 where a round "
                "is a page. Their regret and their floors are shown as unknown."
            )
        if others := [config.id for config in outdated if not was_misscored(config)]:
            causes.append(
                f"The numbers of {counted(len(others), 'configuration')}, such as {others[0]}, may "
                "be wrong. An earlier bfray could miss a floor that broke within a batch, and "
                "could give rounds to an arm with a weight of 0."
            )
        if causes:
            log.warning(
                "%s: %s Run the sweep there again, which plays only those runs.",
                self.folder.location,
                " ".join(causes),
            )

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
            folder.remove(FAILURES)
            replace_figures(folder, {})
            write_manifest(folder, sweep)
            yield cls(folder, sweep, repair=True)

    def refresh(self, repair: bool = False) -> None:
        self.checkpoints.scan()
        self.parts.scan(repair)
        self.failures.clear()
        self._failures_by_config.clear()
        for run_id, cause in _json(self.folder, FAILURES).items():
            self._note_failure(run_id, cause)
        if self.inquiry:
            self.inquiry.advance()

    @property
    def run_count(self) -> int:
        """The runs that the sweep asks for. A question adds to them from stage to stage."""
        return sum(map(self.finished.wanted, self.sweep.configs))

    @property
    def tables(self) -> tuple[str, ...]:
        """The names of those that the sweep keeps."""
        return TABLES if self.sweep.keeps_details else TABLES[:1]

    def lacks_tables(self) -> bool:
        return not self.folder.sizes().keys() >= {SUMMARY, *(f"{t}.parquet" for t in self.tables)}

    def failures_of(self, config: Config) -> dict[int, str]:
        """The cause, by seed."""
        return dict(sorted(self._failures_by_config.get(config.id, {}).items()))

    def is_stored(self, run_id: str) -> bool:
        config_id, seed = split_run_id(run_id)
        config = self.configs.get(config_id)
        return config is not None and any(seed in p.seeds for p in self.finished.pieces(config))

    def fail(self, run_id: str, cause: str) -> None:
        self._note_failure(run_id, cause)
        self._has_new_failures = True

    def code_warnings(self) -> list[str]:
        """Give the warnings about a user's code that hold for this sweep's stored runs."""
        metrics = {metric.fingerprint for metric in self.sweep.metrics.values()} - {""}
        found = []
        for key, text in self._code_warnings.items():
            config_id, *fingerprints = key.split()
            if config_id in self.configs and metrics <= set(fingerprints):
                is_of_a_removed_metric = not metrics and not self.configs[config_id].own_code
                found += [] if is_of_a_removed_metric else text.splitlines()
        return list(dict.fromkeys(found))

    def keep_code_warning(self, config_id: str, text: str) -> None:
        """Keep the warning, since a later sweep that reuses the runs must show it too."""
        key = " ".join([config_id, *(m.fingerprint for m in self.sweep.metrics.values())])
        known = self._code_warnings.get(key, "").splitlines()
        if text not in known:
            self._code_warnings[key] = "\n".join([*known, text])
            self._has_new_doubts = True

    def send(self) -> None:
        """Start to store new runs and failures. A run's checkpoint goes only once it is stored."""
        self._uploads.check()
        if self._has_new_doubts:
            self._uploads.put(_CODE_WARNINGS, json.dumps(self._code_warnings, indent=1).encode())
            self._has_new_doubts = False
        has_stored = self.parts.send()
        if self._has_new_failures:
            self._uploads.put(FAILURES, json.dumps(self.failures, indent=1).encode())
            self._has_new_failures = False
        if has_stored:
            self.checkpoints.drop(self.is_stored)

    def flush(self) -> None:
        """Store everything, and wait for that."""
        self.send()
        self._uploads.wait()
        self.parts.close()
        self.checkpoints.drop(self.is_stored)
        self._uploads.wait()

    def _note_failure(self, run_id: str, cause: str) -> None:
        config_id, seed = split_run_id(run_id)
        self.failures[run_id] = self._failures_by_config[config_id][seed] = sys.intern(cause)


def figure_names(folder: Folder) -> list[str]:
    """The files in figures/ that bfray wrote; the user's own are left alone."""
    listed = _json(folder, _FIGURE_LIST)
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


def _json(folder: Folder, name: str) -> dict[str, str]:
    """A missing or damaged file counts as empty."""
    data = folder.read(name)
    try:
        return dict(json.loads(data or b"{}"))
    except (ValueError, TypeError):
        return {}
