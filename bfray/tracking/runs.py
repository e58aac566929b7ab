"""Finding, naming and replacing runs, with nothing lost that a person added to them."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress

from mlflow.entities import Run, RunTag
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

CONFIG_ID = "bfray.config_id"
CONTENT = "bfray.content"  # a digest of the seeds that the run stands for
NAME = "bfray.name"  # as bfray gave it, so that any other is a person's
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


class Runs:
    def __init__(self, client: MlflowClient, beat: Callable[[], None]) -> None:
        self._client, self._beat = client, beat

    def search(self, experiment_ids: list[str], condition: str = "") -> list[Run]:
        """bfray's, the oldest first. Pages go by offset, so a run can be on two of them."""
        found: dict[str, Run] = {}
        token = None
        while True:
            page = self._client.search_runs(
                experiment_ids, condition, order_by=["attributes.start_time ASC"], page_token=token
            )
            self._beat()
            found |= {run.info.run_id: run for run in page if CONFIG_ID in run.data.tags}
            if not (token := page.token):
                return list(found.values())

    def tag(self, run: Run, tags: Mapping[str, str]) -> None:
        new = [RunTag(key, value) for key, value in tags.items() if run.data.tags.get(key) != value]
        for start in range(0, len(new), _TAGS_A_BATCH):
            self._client.log_batch(run.info.run_id, tags=new[start : start + _TAGS_A_BATCH])
            self._beat()
        run.data.tags.update(tags)

    def rename(self, run: Run, name: str) -> None:
        """Unless a person has named it."""
        if run.info.run_name == run.data.tags.get(NAME) != name:
            self._client.update_run(run.info.run_id, name=name)
            self.tag(run, {NAME: name})

    def close(self, run: Run) -> None:
        if run.info.status == "RUNNING":
            self._client.set_terminated(run.info.run_id, "KILLED")

    def replace(self, old: Run, successor_id: str) -> None:
        """`old` is deleted if that is allowed and its successor has all that people gave it."""
        client, new = self._client, self._client.get_run(successor_id)
        theirs, present = _persons_tags(old), _persons_tags(new)
        self.tag(new, theirs | present)
        if old.info.run_name != old.data.tags.get(NAME, old.info.run_name):
            client.update_run(successor_id, name=old.info.run_name)
        self.close(old)
        if theirs.items() <= (theirs | present).items() and not self._has_more(old, new):
            with suppress(MlflowException):  # an account that may edit need not be able to delete
                client.delete_run(old.info.run_id)
                return
        client.update_run(old.info.run_id, name=f"{old.info.run_name[:200]} (replaced)")
        self.tag(old, {"bfray.replaced_by": successor_id})
        client.delete_tag(old.info.run_id, CONFIG_ID)

    def _has_more(self, old: Run, new: Run) -> bool:
        params, metrics = (
            getattr(old.data, kind).keys() - getattr(new.data, kind).keys()
            for kind in ("params", "metrics")
        )
        try:
            files = [file.path for file in self._client.list_artifacts(old.info.run_id)]
        except Exception:  # each artifact store has its own kinds
            return True
        return bool(params or metrics) or not all(map(_OUR_FILES.fullmatch, files))


def _persons_tags(run: Run) -> dict[str, str]:
    return {
        key: value
        for key, value in run.data.tags.items()
        if not _OUR_TAGS.fullmatch(key) and not (key == NOTE and OUR_NOTE.fullmatch(value))
    }
