"""Bringing a sweep's experiment up to date with its output folder. Safe to repeat."""

import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from filelock import FileLock
from mlflow.entities import Metric, Param, Run, RunTag

from bfray.common.cache import cache_root
from bfray.results.labels import labels
from bfray.results.store import FIGURES, REPORT, SUMMARY, Store, figure_names
from bfray.sweep.model import Config
from bfray.tracking.client import open_client, open_experiment
from bfray.tracking.content import params, points_and_seeds
from bfray.tracking.target import shown_uri
from bfray.tracking.tracker import Synced

_CONFIG_ID = "bfray.config_id"
_CONTENT = "bfray.content"  # a digest of the seeds that the run stands for
_ATTACHED = "bfray.attached"  # a digest of the sweep-wide files on this run
_NOTE = "mlflow.note.content"
_BATCH = 1000
_LONGEST_NAME = 250


class Experiment:
    def __init__(self, folder: str, uri: str, beat: Callable[[], None]) -> None:
        """`beat` is called whenever MLflow has answered."""
        self._beat = beat
        beat()
        self._store, self._client = Store.open(folder), open_client(uri)
        self._id = open_experiment(self._client, self._store.sweep.name, uri)
        self._names = {k: v[:_LONGEST_NAME] for k, v in labels(self._store.sweep.configs).items()}
        self._lock = FileLock(cache_root() / f"sync-{_digest([uri, self._id])}.lock")
        self._run_ids: dict[str, str] = {}  # of the configurations known to be up to date
        self._logged = 0

    def sync(self, with_artifacts: bool) -> Synced:
        store = self._store
        store.refresh()
        due = [c for c in store.sweep.configs if c.id not in self._run_ids and self._is_settled(c)]
        if due or with_artifacts:
            with self._lock:
                runs = self._existing_runs()
                for config in due:
                    self._run_ids[config.id] = self._update(config, runs.get(config.id))
                if with_artifacts and self._run_ids:
                    self._rename_earlier(runs)
                    self._attach(runs)
        return Synced(self._id, self._logged, len(store.sweep.configs) - len(self._run_ids))

    def _is_settled(self, config: Config) -> bool:
        store = self._store
        run_ids = (config.run_id(seed) for seed in reversed(store.sweep.seeds))
        return all(run_id in store.parts or run_id in store.failures for run_id in run_ids)

    def _existing_runs(self) -> dict[str, Run]:
        runs: dict[str, Run] = {}
        for run in self._pages():
            if (config_id := run.data.tags.get(_CONFIG_ID)) in runs:  # two machines raced
                self._client.delete_run(run.info.run_id)
            elif config_id:
                runs[config_id] = run
        return runs

    def _pages(self) -> list[Run]:
        runs: list[Run] = []
        token = None
        while True:
            page = self._client.search_runs([self._id], page_token=token)
            self._beat()
            runs += page
            if not (token := page.token):
                return runs

    def _update(self, config: Config, run: Run | None) -> str:
        client, name = self._client, self._names[config.id]
        seeds, failures = self._store.finished_seeds(config), self._store.failures_of(config)
        content = _digest([sorted(seeds), sorted(failures.items())])
        if run and run.data.tags.get(_CONTENT) != content:
            client.delete_run(run.info.run_id)  # points cannot be removed, so old and new would mix
            run = None
        if run is None:
            tags = {_CONFIG_ID: config.id, _CONTENT: content}
            tags["bfray.folder"] = shown_uri(self._store.folder.location)
            run = client.create_run(self._id, tags=tags, run_name=name)
        elif run.info.run_name != name:
            client.update_run(run.info.run_id, name=name)
        if run.info.status == "RUNNING":
            self._fill(run, config, len(seeds), failures)
        return str(run.info.run_id)

    def _fill(self, run: Run, config: Config, seeds: int, failures: Mapping[int, str]) -> None:
        """With the run's own start as every timestamp, MLflow drops a point that it already has."""
        client, run_id = self._client, run.info.run_id
        points, table = points_and_seeds(self._store, config)
        files = {"seeds.csv": table}
        tags = []
        if failures:
            causes = "\n\n".join(f"seed {seed}: {cause}" for seed, cause in failures.items())
            files["failures.txt"] = causes.encode()
            tags = [RunTag("bfray.failure", next(iter(failures.values()))[-4000:])]
        client.log_batch(
            run_id, [], [Param(*item) for item in params(config, seeds).items()][:100], tags
        )
        metrics = [Metric(key, value, run.info.start_time, t) for key, value, t in points]
        for start in range(0, len(metrics), _BATCH):
            client.log_batch(run_id, metrics[start : start + _BATCH])
            self._beat()
        self._log_files(run_id, files | dict(self._sweep_files()))
        client.set_terminated(run_id, "FAILED" if failures else "FINISHED")
        self._logged += 1

    def _rename_earlier(self, runs: Mapping[str, Run]) -> None:
        """A configuration that has left the sweep stays, but not under a current one's name."""
        taken = set(self._names.values())
        for config_id, run in runs.items():
            if config_id not in self._names and run.info.run_name in taken:
                name = f"{run.info.run_name[:200]} (earlier, {config_id})"
                self._client.update_run(run.info.run_id, name=name)

    def _attach(self, runs: Mapping[str, Run]) -> None:
        """Files about the whole sweep go on its first run, and every description links there."""
        folder = self._store.folder
        names = [SUMMARY, REPORT, *(f"{FIGURES}/{name}" for name in figure_names(folder))]
        files = {name: data for name in names if (data := folder.read(name))}
        if not files:
            return
        files |= dict(self._sweep_files())
        first = next(c.id for c in self._store.sweep.configs if c.id in self._run_ids)
        holder = self._run_ids[first]
        content = _digest([holder, [hashlib.sha256(data).hexdigest() for data in files.values()]])
        if self._client.get_run(holder).data.tags.get(_ATTACHED) != content:
            self._log_files(holder, files)
            self._client.set_tag(holder, _ATTACHED, content)
        place = f"#/experiments/{self._id}/runs/{holder}/artifacts"
        links = [f"[{name}]({place}/{name})" for name in (REPORT, SUMMARY) if name in files]
        note = f"The whole sweep: {', '.join(links)} and [all its files]({place})."
        self._client.set_experiment_tag(self._id, _NOTE, note)
        for config_id, run_id in self._run_ids.items():
            known = runs.get(config_id)
            old = known.data.tags.get(_NOTE, "") if known and known.info.run_id == run_id else ""
            if old != note and (not old or old.startswith(note[:16])):  # never the user's own
                self._client.set_tag(run_id, _NOTE, note)
                self._beat()

    def _sweep_files(self) -> Iterator[tuple[str, bytes]]:
        sweep = self._store.sweep
        yield f"sweep.{'json' if sweep.source.startswith('{') else 'toml'}", sweep.source.encode()
        if sweep.overrides:
            yield "overrides.txt", "\n".join(sweep.overrides).encode()

    def _log_files(self, run_id: str, files: Mapping[str, bytes]) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, data in files.items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(data)
            self._client.log_artifacts(run_id, folder)
        self._beat()


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
