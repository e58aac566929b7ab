"""Finding, adding, naming and replacing runs through MLflow's client.

Nothing is lost that a person added to a run.
"""

import re
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from bfray.sweep.tracking.content import Point
from bfray.sweep.tracking.retries import write_once

Input = TypeVar("Input")
Output = TypeVar("Output")
Artifacts = Mapping[str, bytes]

CONFIG_ID = "bfray.config_id"
CONTENT = "bfray.content"  # a digest of the seeds that the run stands for
NAME = "bfray.name"  # as bfray gave it, so that any other is a person's
LACKS_FILES = "bfray.lacks_files"
NOTE = "mlflow.note.content"
OUR_NOTE = re.compile(
    r"(\*\*Answer:\*\* .*\n\n)*"
    r"The whole sweep: (\[[\w.]+\]\(\S+\),? )* ?and "
    r"\[all its files\]\(#/experiments/[\w-]+/runs/(?P<holder>[\w-]+)/artifacts\)\."
)

_OUR_FILES = re.compile(
    r"(seeds|summary|answers)\.csv|report\.html|figures|sweep\.(toml|json)|(failures|overrides)\.txt"
)
_OUR_TAGS = re.compile(r"bfray\..*|mlflow\.(runName|user|source\.name)")
_TAGS_A_BATCH = 100
_ITEMS_A_BATCH = 1000


@dataclass(frozen=True)
class RunDraft:
    """This is all that a configuration's run is to hold, apart from its files."""

    name: str
    tags: dict[str, str]
    params: dict[str, str]
    points: list[Point]
    status: str


@dataclass(eq=False)
class LoggedRun:
    """This is a run in the store, as it was last seen."""

    id: str
    name: str
    status: str
    start_time: int
    artifact_uri: str
    tags: dict[str, str] = field(default_factory=dict)
    params: set[str] = field(default_factory=set)  # only the keys
    metrics: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, run: Run) -> "LoggedRun":
        return cls(
            id=run.info.run_id,
            name=run.info.run_name,
            status=run.info.status,
            start_time=run.info.start_time,
            artifact_uri=run.info.artifact_uri,
            tags=dict(run.data.tags),
            params=set(run.data.params),
            metrics=set(run.data.metrics),
        )

    @property
    def is_closed(self) -> bool:
        """Return whether its logging came to an end, and was not cut off."""
        return self.status in ("FINISHED", "FAILED")

    def take_in(self, draft: RunDraft) -> None:
        self.status = draft.status
        self.tags |= draft.tags
        self.params.update(draft.params)
        self.metrics.update(key for key, _, _ in draft.points)


class Runs:
    def __init__(self, client: MlflowClient, beat: Callable[[], None], at_a_time: int = 1) -> None:
        """`beat` is called whenever MLflow has answered."""
        self._client = client
        self._beat = beat
        self._at_a_time = at_a_time
        self._latest_start = 0

    def each(self, action: Callable[[Input], Output], items: Iterable[Input]) -> list[Output]:
        """Do several at a time, since a request spends most of its time waiting."""
        with ThreadPoolExecutor(self._at_a_time) as threads:
            return list(threads.map(action, items))

    def of_experiment(self, experiment_id: str) -> list[LoggedRun]:
        """Return the runs that bfray logged there, the oldest first."""
        return self.search([experiment_id])

    def search(self, experiment_ids: list[str], condition: str = "") -> list[LoggedRun]:
        """Pages go by offset, so a run can be on two of them."""
        found: dict[str, LoggedRun] = {}
        token = None
        while True:
            page = self._client.search_runs(
                experiment_ids, condition, order_by=["attributes.start_time ASC"], page_token=token
            )
            self._beat()
            found |= {r.info.run_id: LoggedRun.of(r) for r in page if CONFIG_ID in r.data.tags}
            if not (token := page.token):
                return list(found.values())

    def add(self, experiment_id: str, drafts: Sequence[RunDraft]) -> list[LoggedRun]:
        def add_one(numbered: tuple[int, RunDraft]) -> LoggedRun:
            start, draft = numbered
            run = self._create(experiment_id, start, draft)
            self.fill(run, draft)
            return run

        return self.each(add_one, zip(self._start_times(len(drafts)), drafts, strict=True))

    def fill(self, run: LoggedRun, draft: RunDraft) -> None:
        """With the run's own start as every timestamp, a point that is already there is dropped."""
        self.tag(run, draft.tags)
        params = [Param(*item) for item in draft.params.items()]
        metrics = [Metric(key, value, run.start_time, t) for key, value, t in draft.points]
        while params or metrics:
            room = _ITEMS_A_BATCH - len(params)
            # Logging in the background would hide a failure, and the run would look complete.
            self._client.log_batch(run.id, metrics[:room], params, synchronous=True)
            params = []
            metrics = metrics[room:]
            self._beat()
        self._client.set_terminated(run.id, draft.status, max(run.start_time, now()))
        run.take_in(draft)

    def tag(self, run: LoggedRun, tags: Mapping[str, str]) -> None:
        new = [RunTag(key, value) for key, value in tags.items() if run.tags.get(key) != value]
        for start in range(0, len(new), _TAGS_A_BATCH):
            some = new[start : start + _TAGS_A_BATCH]
            self._client.log_batch(run.id, tags=some, synchronous=True)
            self._beat()
        run.tags.update(tags)

    def tag_all(self, runs: Sequence[LoggedRun], tags: Mapping[str, str]) -> None:
        self.each(lambda run: self.tag(run, tags), runs)

    def give_files(
        self, runs: Sequence[LoggedRun], files_of: Callable[[LoggedRun], Artifacts]
    ) -> None:
        """Each run gets its own files, and is then no longer marked as lacking them."""

        def give(run: LoggedRun) -> None:
            self.upload(run, files_of(run))
            with suppress(MlflowException):  # Another sync of this folder may have been first.
                self._remove_tag(run, LACKS_FILES)
            del run.tags[LACKS_FILES]

        self.each(give, runs)

    def upload(self, run: LoggedRun, files: Artifacts) -> None:
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), files)
            self._client.log_artifacts(run.id, folder)
        self._beat()

    def rename(self, run: LoggedRun, name: str) -> None:
        """Rename the run, unless a person has named it."""
        if run.name == run.tags.get(NAME) != name:
            self._client.update_run(run.id, name=name)
            self.tag(run, {NAME: name})
            run.name = name

    def close(self, run: LoggedRun) -> None:
        if run.status == "RUNNING":
            self._client.set_terminated(run.id, "KILLED")

    def replace(self, old: LoggedRun, new: LoggedRun) -> None:
        """Delete `old`, if that is allowed and its successor has all that people gave it."""
        client = self._client
        old = LoggedRun.of(
            client.get_run(old.id)
        )  # Somebody may have added to it since it was seen.
        self._beat()
        theirs = _persons_tags(old)
        present = _persons_tags(new)
        self.tag(new, theirs | present)
        if old.name != old.tags.get(NAME, old.name):
            client.update_run(new.id, name=old.name)
            new.name = old.name
        self.close(old)
        if theirs.items() <= (theirs | present).items() and not self._has_additions(old, new):
            with suppress(MlflowException):  # An account that may edit need not be able to delete.
                client.delete_run(old.id)
                return
        client.update_run(old.id, name=f"{old.name[:200]} (replaced)")
        self.tag(old, {"bfray.replaced_by": new.id})
        self._remove_tag(old, CONFIG_ID)

    def _create(self, experiment_id: str, start: int, draft: RunDraft) -> LoggedRun:
        def create() -> LoggedRun:
            run = self._client.create_run(experiment_id, start, draft.tags, draft.name)
            return LoggedRun.of(run)

        def find() -> LoggedRun | None:
            runs = self.search([experiment_id], f"attributes.start_time = {start}")
            return next((run for run in runs if draft.tags.items() <= run.tags.items()), None)

        return write_once(create, find, self._beat)

    def _remove_tag(self, run: LoggedRun, key: str) -> None:
        def remove() -> bool:
            self._client.delete_tag(run.id, key)
            return True

        def is_gone() -> bool | None:
            return None if key in self._client.get_run(run.id).data.tags else True

        write_once(remove, is_gone, self._beat)

    def _start_times(self, count: int) -> range:
        """Each run gets a millisecond of its own, since MLflow lists runs by their start."""
        first = max(self._latest_start + 1, now())
        self._latest_start = first + count - 1
        return range(first, first + count)

    def _has_additions(self, old: LoggedRun, new: LoggedRun) -> bool:
        try:
            files = [file.path for file in self._client.list_artifacts(old.id)]
        except Exception:  # Each artifact store has its own kinds.
            return True
        has_more_values = old.params - new.params or old.metrics - new.metrics
        return bool(has_more_values) or not all(map(_OUR_FILES.fullmatch, files))


def now() -> int:
    return int(time.time() * 1000)


def write_files(folder: Path, files: Artifacts) -> None:
    for parent in {(folder / name).parent for name in files}:
        parent.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


def _persons_tags(run: LoggedRun) -> dict[str, str]:
    return {
        key: value
        for key, value in run.tags.items()
        if not _OUR_TAGS.fullmatch(key) and not (key == NOTE and OUR_NOTE.fullmatch(value))
    }
