"""The metrics, configurations and files that a user names."""

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from bfray.bandit.metrics import Metric
from bfray.common.errors import InputError, located, unknown
from bfray.common.folder import Folder, Location
from bfray.common.locations import open_folder
from bfray.common.numbers import shown
from bfray.common.text import counted
from bfray.sweep.results.entries import Entry, entries_of
from bfray.sweep.results.store import SUMMARY, Store
from bfray.sweep.spec.matching import having
from bfray.sweep.spec.model import Config
from bfray.sweep.spec.read import plain_copy

log = logging.getLogger(__name__)

Where = Mapping[str, object]


@dataclass(frozen=True)
class Target:
    """A file to write."""

    folder: Folder
    name: str
    suffix: str

    def write(self, content: bytes) -> None:
        self.folder.write(self.name, content)


def target_of(store: Store, out: Location, suffixes: Collection[str]) -> Target:
    """Check a file's name before any work is done for it."""
    parent, slash, name = os.fspath(out).replace(os.sep, "/").rpartition("/")
    suffix = PurePath(name).suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"out: {shown(os.fspath(out))} must end in {' or '.join(suffixes)}")
    folder = open_folder(parent + slash or ".")
    if folder.location == store.folder.location and name == SUMMARY:
        raise InputError(f"out: {out} is one of the sweep's own tables. Name another file")
    return Target(folder, name, suffix)


def metric_named(store: Store, name: object) -> Metric:
    metrics = store.sweep.metrics
    if not isinstance(name, str) or name not in metrics:
        raise unknown("metric", name, metrics, len(metrics))
    return metrics[name]


def finished_entries(store: Store) -> list[Entry]:
    if not (entries := entries_of(store)):
        raise InputError(f"no run has finished in {store.folder.location}. Run its sweep first")
    if failed := [entry.config.id for entry in entries if entry.has_failed_runs]:
        log.warning(
            "some runs failed in %s, such as %s. The runs that finished may be the lucky ones, so "
            "do not trust those figures. `bfray status` shows the causes",
            counted(len(failed), "configuration"),
            failed[0],
        )
    return entries


def selected(store: Store, entries: Sequence[Entry], where: Where | None) -> list[Entry]:
    """Keep the entries that have the values of `where`."""
    configs: Sequence[Config] = store.sweep.configs
    with located("where"):
        for key, value in as_values(where or {}).items():
            configs = _having_any(configs, key, value)
        wanted = set(configs)
        if not (kept := [entry for entry in entries if entry.config in wanted]):
            raise InputError("no run with these values has finished. Run the sweep again")
    return kept


def as_values(given: object) -> dict[str, object]:
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f'{shown(given)} is not allowed. Give a dict, such as {{"beta": 0.2}}')
    return {key: plain_copy(value) for key, value in given.items()}


def _having_any(configs: Sequence[Config], key: str, value: object) -> list[Config]:
    """A list is one value if a configuration has it, as with sizes. Otherwise it offers several."""
    try:
        return having(configs, {key: value})
    except InputError:
        if not isinstance(value, list) or not value:
            raise
    return [config for each in value for config in having(configs, {key: each})]
