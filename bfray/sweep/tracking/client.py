"""Opening a store and the sweep's experiment in it."""

import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import mlflow
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from bfray.common.cache import cache_root
from bfray.sweep.tracking.bulk import BulkRuns, has_known_schema
from bfray.sweep.tracking.database import mark_as_ours, prepare_schema, store_lock
from bfray.sweep.tracking.relocate import relocate
from bfray.sweep.tracking.retries import write_once
from bfray.sweep.tracking.runs import Runs
from bfray.sweep.tracking.target import (
    KIND_TAGS,
    REQUESTS_AT_A_TIME,
    artifact_folder,
    is_database,
    local_path,
    scheme_of,
    sqlalchemy_uri,
    sqlite_path,
)

log = logging.getLogger(__name__)

_DATABASE_CONNECTIONS = 4


def open_client(uri: str) -> MlflowClient:
    path = sqlite_path(uri)
    if path is None:
        if is_database(uri):
            prepare_schema(uri)
        return MlflowClient(uri)
    path.parent.mkdir(parents=True, exist_ok=True)
    with store_lock(path):
        if path.exists() and path.stat().st_size:
            prepare_schema(uri)
            relocate(path)
            return MlflowClient(sqlalchemy_uri(path))
        with suppress(ImportError):  # If a private name is gone, MLflow makes the store itself.
            draft = path.with_name(f".{path.name}.new")
            shutil.copyfile(_empty_store(), draft)
            draft.replace(path)
        mark_as_ours(path)
        return MlflowClient(sqlalchemy_uri(path))


def runs_of(client: MlflowClient, uri: str, beat: Callable[[], None]) -> Runs:
    """Return the fastest way to write to this store."""
    if (path := sqlite_path(uri)) and has_known_schema(path):
        return BulkRuns(client, beat, path)
    if scheme_of(uri).startswith(("sqlite", "file")):
        return Runs(client, beat)
    return Runs(client, beat, _DATABASE_CONNECTIONS if is_database(uri) else REQUESTS_AT_A_TIME)


def open_experiment(
    client: MlflowClient, sweep_name: str, uri: str, lasting: Path, beat: Callable[[], None]
) -> str:
    """Return its id. A database has no server to place its files, so they go under `lasting`."""
    if path := sqlite_path(uri):
        return _find_or_create(client, sweep_name, uri, artifact_folder(path).as_uri(), beat)
    if not is_database(uri):
        return _find_or_create(client, sweep_name, uri, None, beat)
    artifacts = (lasting / "mlflow-artifacts").as_uri()
    found = _find_or_create(client, sweep_name, uri, artifacts, beat)
    if place := local_path(client.get_experiment(found).artifact_location):
        log.warning(
            "MLflow keeps this experiment's artifacts in %s, which other machines may not see. To "
            "share them, log to an MLflow server, or to an experiment made with "
            "`mlflow experiments create --artifact-location s3://...`.",
            place,
        )
    return found


def _find_or_create(
    client: MlflowClient, sweep_name: str, uri: str, artifacts: str | None, beat: Callable[[], None]
) -> str:
    """A deleted experiment keeps its name, so the next free one is `name (2)`."""
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME")
    if not name and (given_id := os.environ.get("MLFLOW_EXPERIMENT_ID")):
        return str(client.get_experiment(given_id).experiment_id)
    name = name or sweep_name
    if uri.startswith("databricks") and not name.startswith("/"):
        raise ValueError(
            "Databricks names an experiment by its path. "
            f"Set MLFLOW_EXPERIMENT_NAME to one, such as /Shared/{name}"
        )
    number = 1
    while True:
        numbered = name if number == 1 else f"{name} ({number})"
        found = client.get_experiment_by_name(numbered)
        if found is None:
            create = partial(client.create_experiment, numbered, artifacts, KIND_TAGS)
            try:
                # A name cannot be taken twice, so a repeated request does no harm.
                return write_once(create, lambda: None, beat)
            except MlflowException:
                # Another driver may have been first, or an earlier request of this one.
                if client.get_experiment_by_name(numbered) is None:
                    raise
        elif found.lifecycle_stage == "active":
            return str(found.experiment_id)
        else:
            number += 1


def _empty_store() -> Path:
    """Make one for each machine, since that takes seconds and a half-made store is useless."""
    from mlflow.store.db.utils import _initialize_tables, create_sqlalchemy_engine

    store = cache_root() / f"mlflow-{mlflow.__version__}-empty.db"
    if not store.exists():
        with tempfile.TemporaryDirectory(dir=store.parent) as folder:
            draft = Path(folder, "mlflow.db")
            engine = create_sqlalchemy_engine(sqlalchemy_uri(draft))  # type: ignore[no-untyped-call]
            _initialize_tables(engine)  # type: ignore[no-untyped-call]
            engine.dispose()
            os.replace(draft, store)
    return store
