"""Bringing a sweep's experiment up to date with its output folder. Safe to repeat."""

import hashlib
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from filelock import FileLock
from mlflow.entities import Param, Run
from mlflow.exceptions import MlflowException

from bfray.common.cache import cache_root
from bfray.results.labels import labels
from bfray.results.store import FIGURES, REPORT, SUMMARY, Store, figure_names
from bfray.sweep.model import Config
from bfray.tracking.client import open_client, open_experiment
from bfray.tracking.content import params, points_and_seeds
from bfray.tracking.origin import Origin
from bfray.tracking.points import log_points
from bfray.tracking.reach import explained
from bfray.tracking.runs import CONFIG_ID, CONTENT, NAME, NOTE, OUR_NOTE, Runs
from bfray.tracking.target import digest, sqlite_path
from bfray.tracking.tracker import Synced

_LACKS_FILES = "bfray.lacks_files"
_ATTACHED = "bfray.attached"  # a digest of the sweep-wide files on this run
_COMPLETE = "FINISHED", "FAILED"
_EXPERIMENTS_A_SEARCH = 100
_LONGEST_NAME = 200


class Experiment:
    def __init__(self, folder: str, uri: str, beat: Callable[[], None]) -> None:
        """`beat` is called whenever MLflow has answered."""
        self._beat = beat
        beat()
        self._store, self._client = Store.open(folder), open_client(uri)
        self._database = sqlite_path(uri)
        self._id = open_experiment(self._client, self._store.sweep.name, uri)
        self._origin, self._runs = Origin(self._store.folder), Runs(self._client, beat)
        self._labels = {k: v[:_LONGEST_NAME] for k, v in labels(self._store.sweep.configs).items()}
        self._lock = FileLock(cache_root() / f"sync-{digest([uri, self._id])}.lock")
        self._current: dict[str, Run | None] = {}  # by configuration; None if a copy has its run
        self._seed_tables: dict[str, bytes] = {}  # until they are uploaded
        self._logged = 0
        with self._lock:
            self._close_leftovers()

    def sync(self, is_last: bool) -> Synced:
        """Files go after all the metrics, since the store for them can fail or hang by itself."""
        store, error = self._store, None
        store.refresh()
        due = [c for c in store.sweep.configs if c.id not in self._current and self._is_settled(c)]
        if due or is_last:
            with self._lock:
                own, others = self._existing_runs()
                for config in due:
                    self._current[config.id] = self._update(config, own[config.id], others)
                if is_last:
                    self._rename_earlier(own)
                try:
                    if is_last or len(self._current) == len(store.sweep.configs):
                        self._upload_missing_files()
                    if is_last:
                        self._attach(own)
                except Exception as failure:  # each artifact store has its own kinds
                    error = f"it has the metrics, but not the files ({explained(failure)})"
        return Synced(self._id, self._logged, len(store.sweep.configs) - len(self._current), error)

    def _close_leftovers(self) -> None:
        """Of a stop in mid-logging; in any experiment, as the sweep may have had another name."""
        ids = {self._id}
        with suppress(MlflowException):
            ids |= {experiment.experiment_id for experiment in self._client.search_experiments()}
        for start in range(0, len(ids), _EXPERIMENTS_A_SEARCH):
            some = sorted(ids)[start : start + _EXPERIMENTS_A_SEARCH]
            with suppress(MlflowException):
                running = f"attributes.status = 'RUNNING' AND tags.`{CONFIG_ID}` != ''"
                for run in self._runs.search(some, running):
                    if self._origin.owns(run.data.tags):
                        self._runs.close(run)

    def _is_settled(self, config: Config) -> bool:
        store = self._store
        run_ids = (config.run_id(seed) for seed in reversed(store.sweep.seeds))
        return all(run_id in store.parts or run_id in store.failures for run_id in run_ids)

    def _existing_runs(self) -> tuple[dict[str, list[Run]], list[Run]]:
        """This folder's by configuration, and those of other folders."""
        own: dict[str, list[Run]] = defaultdict(list)
        others = []
        for run in self._runs.search([self._id]):
            if self._origin.owns(tags := run.data.tags):
                own[tags[CONFIG_ID]].append(run)
                name = self._labels.get(tags[CONFIG_ID], run.info.run_name)
                self._runs.tag(run, self._origin.tags | {NAME: tags.get(NAME, name)})
            else:
                others.append(run)
        return own, others

    def _update(self, config: Config, own: list[Run], others: list[Run]) -> Run | None:
        seeds, failures = self._store.finished_seeds(config), self._store.failures_of(config)
        content = digest([sorted(seeds), sorted(failures.items())])
        tags = {CONFIG_ID: config.id, CONTENT: content}
        name = self._labels[config.id]
        if any(other.info.run_name == name for other in others):
            name = f"{name} ({self._origin.short_name})"
        if run := next((run for run in own if run.data.tags.get(CONTENT) == content), None):
            self._runs.rename(run, name)
        elif not own and any(self._is_from_a_copy(other, tags) for other in others):
            return None
        else:  # points cannot be removed, so in an earlier run old and new would mix
            tags |= self._origin.tags | {NAME: name, _LACKS_FILES: "true"}
            tags["mlflow.user"] = self._origin.user
            run = self._client.create_run(self._id, tags=tags, run_name=name)
        if run.info.status not in _COMPLETE:
            self._fill(run, config, len(seeds), failures)
        if earlier := [old for old in reversed(own) if old is not run]:
            for old in earlier:
                self._runs.replace(old, run.info.run_id)
            return self._client.get_run(run.info.run_id)
        return run

    def _is_from_a_copy(self, run: Run, tags: Mapping[str, str]) -> bool:
        is_same = run.info.status in _COMPLETE and tags.items() <= run.data.tags.items()
        return is_same and self._origin.is_related(run.data.tags)

    def _fill(self, run: Run, config: Config, seeds: int, failures: Mapping[int, str]) -> None:
        client, run_id = self._client, run.info.run_id
        points, self._seed_tables[config.id] = points_and_seeds(self._store, config)
        self._runs.tag(run, {_LACKS_FILES: "true"})
        if failures:
            self._runs.tag(run, {"bfray.failure": next(iter(failures.values()))[-4000:]})
        client.log_batch(run_id, [], [Param(*item) for item in params(config, seeds).items()][:100])
        log_points(client, run, points, self._database, self._beat)
        client.set_terminated(run_id, "FAILED" if failures else "FINISHED")
        self._logged += 1

    def _rename_earlier(self, own: Mapping[str, list[Run]]) -> None:
        """A configuration that has left the sweep stays, but not under a current one's name."""
        taken = {run.data.tags[NAME] for run in self._current.values() if run}
        for config_id in own.keys() - self._labels.keys():
            for run in own[config_id]:
                if run.info.run_name in taken:
                    self._runs.rename(run, f"{run.info.run_name} (earlier, {config_id})")

    def _upload_missing_files(self) -> None:
        for config in self._store.sweep.configs:
            if (run := self._current.get(config.id)) and _LACKS_FILES in run.data.tags:
                table = self._seed_tables.pop(config.id, None)
                files = {"seeds.csv": table or points_and_seeds(self._store, config)[1]}
                if failures := self._store.failures_of(config):
                    causes = (f"seed {seed}: {cause}" for seed, cause in failures.items())
                    files["failures.txt"] = "\n\n".join(causes).encode()
                self._log_files(run, files)
                with suppress(MlflowException):  # another sync of this folder was first
                    self._client.delete_tag(run.info.run_id, _LACKS_FILES)
                del run.data.tags[_LACKS_FILES]

    def _attach(self, own: Mapping[str, list[Run]]) -> None:
        """Files about the whole sweep go on its first run, and every description links there."""
        folder = self._store.folder
        names = [SUMMARY, REPORT, *(f"{FIGURES}/{name}" for name in figure_names(folder))]
        files = {name: data for name in names if (data := folder.read(name))}
        fresh = {run.info.run_id: run for runs in own.values() for run in runs}
        current = filter(None, (self._current.get(c.id) for c in self._store.sweep.configs))
        runs = [fresh.get(run.info.run_id, run) for run in current]
        if not files or not runs:
            return
        holder = runs[0].info.run_id
        contents = (files | dict(self._sweep_files())).values()
        content = digest([holder, [hashlib.sha256(data).hexdigest() for data in contents]])
        if runs[0].data.tags.get(_ATTACHED) != content:
            self._log_files(runs[0], files)
            self._runs.tag(runs[0], {_ATTACHED: content})
        place = f"#/experiments/{self._id}/runs/{holder}/artifacts"
        links = [f"[{name}]({place}/{name})" for name in (REPORT, SUMMARY) if name in files]
        note = f"The whole sweep: {', '.join(links)} and [all its files]({place})."
        for run in runs:
            if OUR_NOTE.fullmatch(run.data.tags.get(NOTE) or note):
                self._runs.tag(run, {NOTE: note})
        with suppress(MlflowException):  # a platform may keep the experiment's tags to itself
            old = self._client.get_experiment(self._id).tags.get(NOTE)
            if not old or (old != note and self._is_own_note(old)):
                self._client.set_experiment_tag(self._id, NOTE, note)

    def _is_own_note(self, note: str) -> bool:
        if not (found := OUR_NOTE.fullmatch(note)):
            return False
        return self._origin.owns(self._client.get_run(found["holder"]).data.tags)

    def _sweep_files(self) -> Iterator[tuple[str, bytes]]:
        sweep = self._store.sweep
        yield f"sweep.{'json' if sweep.source.startswith('{') else 'toml'}", sweep.source.encode()
        if sweep.overrides:
            yield "overrides.txt", "\n".join(sweep.overrides).encode()

    def _log_files(self, run: Run, files: Mapping[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, data in (*files.items(), *self._sweep_files()):
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(data)
            self._client.log_artifacts(run.info.run_id, folder)
        self._beat()
