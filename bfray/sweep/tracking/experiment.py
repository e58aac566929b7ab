"""Bringing a sweep's experiment up to date with its output folder. It is safe to repeat."""

import hashlib
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock
from mlflow.exceptions import MlflowException

from bfray.common.cache import cache_root
from bfray.sweep.results.labels import describe_all, label, varying
from bfray.sweep.results.store import ANSWERS, FIGURES, REPORT, SUMMARY, Store, figure_names
from bfray.sweep.spec.model import Config
from bfray.sweep.tracking import content
from bfray.sweep.tracking.client import open_client, open_experiment, runs_of
from bfray.sweep.tracking.origin import Origin
from bfray.sweep.tracking.reach import explained
from bfray.sweep.tracking.runs import (
    CONFIG_ID,
    CONTENT,
    LACKS_FILES,
    NAME,
    NOTE,
    OUR_NOTE,
    Artifacts,
    LoggedRun,
    RunDraft,
)
from bfray.sweep.tracking.target import digest
from bfray.sweep.tracking.tracker import Synced

_ATTACHED = "bfray.attached"  # a digest of the sweep-wide files on this run
_IS_ANSWER = "bfray.is_answer"
_EXPERIMENTS_A_SEARCH = 100
_CONFIGS_AT_ONCE = 500
_LONGEST_NAME = 200


def run_names(configs: Sequence[Config]) -> dict[str, str]:
    """Name each configuration's run, by id.

    MLflow's list cuts names short, so what differs comes first. A policy that all share comes last.
    """
    described = describe_all(configs)
    keys = list(dict.fromkeys([*varying(described), "policy"]))
    return {
        config.id: label(settings, keys)[:_LONGEST_NAME]
        for config, settings in zip(configs, described, strict=True)
    }


class Experiment:
    def __init__(self, folder: str, uri: str, lasting: Path, beat: Callable[[], None]) -> None:
        """`lasting` is a folder that outlives a job. `beat` is called whenever MLflow answers."""
        self._beat = beat
        beat()
        self._store = Store.open(folder)
        self._client = open_client(uri)
        self._id = open_experiment(self._client, self._store.sweep.name, uri, lasting, beat)
        self._origin = Origin(self._store.folder)
        self._runs = runs_of(self._client, uri, beat)
        self._labels = run_names(self._store.sweep.configs)
        self._last_writer = cache_root() / f"sync-{digest([uri, self._id])}"
        self._lock = FileLock(f"{self._last_writer}.lock")
        self._token = uuid.uuid4().hex
        self._own: dict[str, list[LoggedRun]] = defaultdict(list)  # this folder's, by configuration
        self._others: list[LoggedRun] = []
        self._current: dict[str, LoggedRun | None] = {}  # None if a copy of the folder has its run
        self._logged = 0
        with self._lock:
            self._close_leftovers()

    def sync(self, is_last: bool) -> Synced:
        """Files go after all the metrics, since the store for them can fail or hang by itself."""
        store = self._store
        error = None
        store.refresh()
        due = [c for c in store.sweep.configs if c.id not in self._current and self._is_settled(c)]
        if due or is_last:
            with self._writing(is_last):
                for start in range(0, len(due), _CONFIGS_AT_ONCE):
                    self._update(due[start : start + _CONFIGS_AT_ONCE])
                if is_last:
                    self._rename_earlier()
                try:
                    if is_last or len(self._current) == len(store.sweep.configs):
                        lacking = [run for run in self._current_runs() if LACKS_FILES in run.tags]
                        self._runs.give_files(lacking, self._files_of)
                    if is_last:
                        self._attach()
                except Exception as failure:  # Each artifact store has its own kinds.
                    error = f"it has the metrics, but not the files ({explained(failure)})"
        return Synced(self._id, self._logged, len(store.sweep.configs) - len(self._current), error)

    @contextmanager
    def _writing(self, is_last: bool) -> Iterator[None]:
        """Reading every run is slow, so what was read stands until another sync has written.

        The last pass reads them in any case, to see the descriptions that people have written.
        """
        with self._lock:
            marker = self._last_writer
            if is_last or not marker.exists() or marker.read_text() != self._token:
                marker.write_text(self._token)
                self._read_runs()
            yield

    def _read_runs(self) -> None:
        self._own = defaultdict(list)
        self._others = []
        for run in self._runs.of_experiment(self._id):
            if self._origin.owns(run.tags):
                config_id = run.tags[CONFIG_ID]
                self._own[config_id].append(run)
                name = run.tags.get(NAME) or self._labels.get(config_id, run.name)
                self._runs.tag(run, self._origin.tags | {NAME: name})
                if (known := self._current.get(config_id)) and known.id == run.id:
                    self._current[config_id] = run
            else:
                self._others.append(run)

    def _close_leftovers(self) -> None:
        """Close the runs that a stop in mid-logging left open.

        Every experiment is searched, since the sweep may have had another name.
        """
        ids = {self._id}
        with suppress(MlflowException):
            ids |= {experiment.experiment_id for experiment in self._client.search_experiments()}
        for start in range(0, len(ids), _EXPERIMENTS_A_SEARCH):
            some = sorted(ids)[start : start + _EXPERIMENTS_A_SEARCH]
            with suppress(MlflowException):
                running = f"attributes.status = 'RUNNING' AND tags.`{CONFIG_ID}` != ''"
                for run in self._runs.search(some, running):
                    if self._origin.owns(run.tags):
                        self._runs.close(run)

    def _is_settled(self, config: Config) -> bool:
        store = self._store
        if store.inquiry and not store.inquiry.is_over:  # A settled rival may open again.
            return False
        missing = store.finished.wanted(config) - store.finished.count(config)
        return missing <= len(store.failures_of(config))

    def _current_runs(self) -> list[LoggedRun]:
        return [run for c in self._store.sweep.configs if (run := self._current.get(c.id))]

    def _update(self, configs: Sequence[Config]) -> None:
        """Points cannot be removed, so other seeds get a new run, which replaces the earlier."""
        taken = {run.name for run in self._others}
        in_copies = {
            (run.tags[CONFIG_ID], run.tags.get(CONTENT))
            for run in self._others
            if run.is_closed and self._origin.is_related(run.tags)
        }
        kept: list[LoggedRun] = []
        cut_off: list[tuple[LoggedRun, RunDraft]] = []
        new: list[RunDraft] = []
        for config in configs:
            seeds = content.seeds_digest(self._store, config)
            own = self._own[config.id]
            name = self._labels[config.id]
            name = f"{name} ({self._origin.short_name})" if name in taken else name
            same = (r for r in own if r.tags.get(CONTENT) == seeds and not self._has_gaps(r))
            if run := next(same, None):
                self._runs.rename(run, name)
                kept.append(run)
                if not run.is_closed:
                    cut_off.append((run, self._draft(config, run.tags[NAME], seeds)))
            elif not own and (config.id, seeds) in in_copies:
                self._current[config.id] = None
            else:
                new.append(self._draft(config, name, seeds))
            self._beat()
        self._runs.each(lambda pair: self._runs.fill(*pair), cut_off)
        runs = kept + (self._runs.add(self._id, new) if new else [])
        self._runs.each(self._replace_earlier, [r for r in runs if self._earlier_than(r)])
        for run in runs:
            self._current[run.tags[CONFIG_ID]] = run
            self._own[run.tags[CONFIG_ID]] = [run]
        self._logged += len(cut_off) + len(new)

    def _has_gaps(self, run: LoggedRun) -> bool:
        """Return whether it looks complete and is not, as after logging in the background."""
        config = self._store.configs[run.tags[CONFIG_ID]]
        wanted = content.certain_keys(config) if self._store.finished.count(config) else set()
        return run.is_closed and not ("policy" in run.params and wanted <= run.metrics)

    def _draft(self, config: Config, name: str, seeds_digest: str) -> RunDraft:
        store = self._store
        tags = {CONFIG_ID: config.id, CONTENT: seeds_digest, NAME: name, LACKS_FILES: "true"}
        tags |= self._origin.tags | {"mlflow.user": self._origin.user}
        if failures := store.failures_of(config):
            tags["bfray.failure"] = next(iter(failures.values()))[-4000:]
        params = content.params(config, store.finished.count(config))
        status = "FAILED" if failures else "FINISHED"
        return RunDraft(name, tags, params, content.points(store, config), status)

    def _earlier_than(self, run: LoggedRun) -> list[LoggedRun]:
        return [old for old in reversed(self._own[run.tags[CONFIG_ID]]) if old is not run]

    def _replace_earlier(self, run: LoggedRun) -> None:
        for old in self._earlier_than(run):
            self._runs.replace(old, run)

    def _rename_earlier(self) -> None:
        """A configuration that has left the sweep stays, but not under a current one's name."""
        taken = {run.tags[NAME] for run in self._current_runs()}
        for config_id in self._own.keys() - self._labels.keys():
            for run in self._own[config_id]:
                if run.name in taken:
                    self._runs.rename(run, f"{run.name} (earlier, {config_id})")

    def _files_of(self, run: LoggedRun) -> Artifacts:
        return content.files(self._store, self._store.configs[run.tags[CONFIG_ID]])

    def _attach(self) -> None:
        """Files about the whole sweep go on its first run, and every description links there."""
        folder = self._store.folder
        runs = self._current_runs()
        names = [SUMMARY, ANSWERS, REPORT, *(f"{FIGURES}/{name}" for name in figure_names(folder))]
        files = {name: data for name in names if (data := folder.read(name))}
        if not files or not runs:
            return
        holder = runs[0]
        files |= content.sweep_files(self._store.sweep)
        attached = digest([holder.id, [hashlib.sha256(f).hexdigest() for f in files.values()]])
        if holder.tags.get(_ATTACHED) != attached:
            # The first file makes the folder, which two uploads must not both try to do.
            first, *others = ({name: data} for name, data in files.items())
            self._runs.upload(holder, first)
            self._runs.each(lambda file: self._runs.upload(holder, file), others)
            self._runs.tag(holder, {_ATTACHED: attached})
        place = f"#/experiments/{self._id}/runs/{holder.id}/artifacts"
        links = [f"[{name}]({place}/{name})" for name in (REPORT, SUMMARY) if name in files]
        note = f"The whole sweep: {', '.join(links)} and [all its files]({place})."
        note = content.answers_note(self._store) + note
        winners = content.winners(self._store)
        for run in runs:
            if (is_winner := run.tags[CONFIG_ID] in winners) or _IS_ANSWER in run.tags:
                self._runs.tag(run, {_IS_ANSWER: str(is_winner).lower()})
        unwritten = [run for run in runs if OUR_NOTE.fullmatch(run.tags.get(NOTE) or note)]
        self._runs.tag_all(unwritten, {NOTE: note})
        with suppress(MlflowException):  # A platform may keep the experiment's tags to itself.
            old = self._client.get_experiment(self._id).tags.get(NOTE)
            if not old or (old != note and self._is_own_note(old)):
                self._client.set_experiment_tag(self._id, NOTE, note)

    def _is_own_note(self, note: str) -> bool:
        if not (found := OUR_NOTE.fullmatch(note)):
            return False
        return self._origin.owns(self._client.get_run(found["holder"]).data.tags)
