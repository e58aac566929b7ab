"""Finding, adding, naming and replacing runs through MLflow's client.

Nothing is lost that a person added to a run.
"""

import re
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from mlflow.entities import Metric, Param, Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from bfray.sweep.tracking.content import Point

Item = TypeVar("Item")
Result = TypeVar("Result")
Files = Mapping[str, bytes]

CONFIG_ID = "bfray.config_id"
CONTENT = "bfray.content"  # a digest of the seeds that the run stands for
NAME = "bfray.name"  # as bfray gave it, so that any other is a person's
LACKS_FILES = "bfray.lacks_files"
NOTE = "mlflow.note.content"
OUR_NOTE = re.compile(
    r"The whole sweep: (\[[\w.]+\]\(\S+\),? )* ?and "
    r"\[all its files\]\(#/experiments/[\w-]+/runs/(?P<holder>[\w-]+)/artifacts\)\."
)

_OUR_FILES = re.compile(
    r"seeds\.csv|summary\.csv|report\.html|figures|sweep\.(toml|json)|(failures|overrides)\.txt"
)
_OUR_TAGS = re.compile(r"bfray\..*|mlflow\.(runName|user|source\.name)")
_TAGS_A_BATCH = 100
_ITEMS_A_BATCH = 1000


@dataclass(frozen=True)
class Draft:
    """All that a configuration's run is to hold, apart from its files."""

    name: str
    tags: dict[str, str]
    params: dict[str, str]
    points: list[Point]
    status: str


@dataclass(eq=False)
class Logged:
    """A run in the store, as last seen."""

    id: str
    name: str
    status: str
    start_time: int
    artifact_uri: str
    tags: dict[str, str]
    params: set[str]  # only the keys
    metrics: set[str]

    @classmethod
    def of(cls, run: Run) -> "Logged":
        info, data = run.info, run.data
        head = info.run_id, info.run_name, info.status, info.start_time, info.artifact_uri
        return cls(*head, dict(data.tags), set(data.params), set(data.metrics))

    @property
    def is_closed(self) -> bool:
        """Whether its logging came to an end, and was not cut off."""
        return self.status in ("FINISHED", "FAILED")

    def take_in(self, draft: Draft) -> None:
        self.status = draft.status
        self.tags |= draft.tags
        self.params.update(draft.params)
        self.metrics.update(key for key, _, _ in draft.points)


class Runs:
    def __init__(self, client: MlflowClient, beat: Callable[[], None], at_a_time: int = 1) -> None:
        """`beat` is called whenever MLflow has answered."""
        self._client, self._beat, self._at_a_time = client, beat, at_a_time
        self._latest_start = 0

    def each(self, action: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Several at a time, since most of a request's time is spent waiting for the answer."""
        with ThreadPoolExecutor(self._at_a_time) as threads:
            return list(threads.map(action, items))

    def of_experiment(self, experiment_id: str) -> list[Logged]:
        """The runs that bfray logged there, the oldest first."""
        return self.search([experiment_id])

    def search(self, experiment_ids: list[str], condition: str = "") -> list[Logged]:
        """Pages go by offset, so a run can be on two of them."""
        found: dict[str, Logged] = {}
        token = None
        while True:
            page = self._client.search_runs(
                experiment_ids, condition, order_by=["attributes.start_time ASC"], page_token=token
            )
            self._beat()
            found |= {r.info.run_id: Logged.of(r) for r in page if CONFIG_ID in r.data.tags}
            if not (token := page.token):
                return list(found.values())

    def add(self, experiment_id: str, drafts: Sequence[Draft]) -> list[Logged]:
        def add_one(numbered: tuple[int, Draft]) -> Logged:
            start, draft = numbered
            run = Logged.of(self._client.create_run(experiment_id, start, draft.tags, draft.name))
            self.fill(run, draft)
            return run

        return self.each(add_one, zip(self._start_times(len(drafts)), drafts, strict=True))

    def fill(self, run: Logged, draft: Draft) -> None:
        """With the run's own start as every timestamp, a point that is already there is dropped."""
        self.tag(run, draft.tags)
        params = [Param(*item) for item in draft.params.items()]
        metrics = [Metric(key, value, run.start_time, t) for key, value, t in draft.points]
        while params or metrics:
            room = _ITEMS_A_BATCH - len(params)
            # Logging in the background would hide a failure, and the run would look complete.
            self._client.log_batch(run.id, metrics[:room], params, synchronous=True)
            params, metrics = [], metrics[room:]
            self._beat()
        self._client.set_terminated(run.id, draft.status, max(run.start_time, now()))
        run.take_in(draft)

    def tag(self, run: Logged, tags: Mapping[str, str]) -> None:
        new = [RunTag(key, value) for key, value in tags.items() if run.tags.get(key) != value]
        for start in range(0, len(new), _TAGS_A_BATCH):
            some = new[start : start + _TAGS_A_BATCH]
            self._client.log_batch(run.id, tags=some, synchronous=True)
            self._beat()
        run.tags.update(tags)

    def tag_all(self, runs: Sequence[Logged], tags: Mapping[str, str]) -> None:
        self.each(lambda run: self.tag(run, tags), runs)

    def give_files(self, runs: Sequence[Logged], files_of: Callable[[Logged], Files]) -> None:
        """Each run gets its own files, and is then no longer marked as lacking them."""

        def give(run: Logged) -> None:
            self.upload(run, files_of(run))
            with suppress(MlflowException):  # another sync of this folder was first
                self._client.delete_tag(run.id, LACKS_FILES)
            del run.tags[LACKS_FILES]

        self.each(give, runs)

    def upload(self, run: Logged, files: Files) -> None:
        with tempfile.TemporaryDirectory() as folder:
            write_files(Path(folder), files)
            self._client.log_artifacts(run.id, folder)
        self._beat()

    def rename(self, run: Logged, name: str) -> None:
        """Rename the run, unless a person has named it."""
        if run.name == run.tags.get(NAME) != name:
            self._client.update_run(run.id, name=name)
            self.tag(run, {NAME: name})
            run.name = name

    def close(self, run: Logged) -> None:
        if run.status == "RUNNING":
            self._client.set_terminated(run.id, "KILLED")

    def replace(self, old: Logged, new: Logged) -> None:
        """`old` is deleted if that is allowed and its successor has all that people gave it."""
        client = self._client
        old = Logged.of(client.get_run(old.id))  # Somebody may have added to it since it was seen.
        self._beat()
        theirs, present = _persons_tags(old), _persons_tags(new)
        self.tag(new, theirs | present)
        if old.name != old.tags.get(NAME, old.name):
            client.update_run(new.id, name=old.name)
            new.name = old.name
        self.close(old)
        if theirs.items() <= (theirs | present).items() and not self._has_additions(old, new):
            with suppress(MlflowException):  # an account that may edit need not be able to delete
                client.delete_run(old.id)
                return
        client.update_run(old.id, name=f"{old.name[:200]} (replaced)")
        self.tag(old, {"bfray.replaced_by": new.id})
        client.delete_tag(old.id, CONFIG_ID)

    def _start_times(self, count: int) -> range:
        """Each run gets a millisecond of its own, since MLflow lists runs by their start."""
        first = max(self._latest_start + 1, now())
        self._latest_start = first + count - 1
        return range(first, first + count)

    def _has_additions(self, old: Logged, new: Logged) -> bool:
        try:
            files = [file.path for file in self._client.list_artifacts(old.id)]
        except Exception:  # each artifact store has its own kinds
            return True
        has_more_values = old.params - new.params or old.metrics - new.metrics
        return bool(has_more_values) or not all(map(_OUR_FILES.fullmatch, files))


def now() -> int:
    return int(time.time() * 1000)


def write_files(folder: Path, files: Files) -> None:
    for parent in {(folder / name).parent for name in files}:
        parent.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)


def _persons_tags(run: Logged) -> dict[str, str]:
    return {
        key: value
        for key, value in run.tags.items()
        if not _OUR_TAGS.fullmatch(key) and not (key == NOTE and OUR_NOTE.fullmatch(value))
    }
