"""Opening a store and the sweep's experiment in it."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import mlflow
from filelock import FileLock
from mlflow.exceptions import MlflowException
from mlflow.tracking import MlflowClient

from bfray.common.cache import cache_root
from bfray.tracking.relocate import relocate
from bfray.tracking.target import KIND_TAGS, artifact_folder, sqlalchemy_uri, sqlite_path


def open_client(uri: str) -> MlflowClient:
    path = sqlite_path(uri)
    if path is None:
        return MlflowClient(uri)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        if path.exists() and path.stat().st_size:
            relocate(path)
        else:
            with suppress(ImportError):  # of a private name; MLflow then makes the store itself
                draft = path.with_name(f".{path.name}.new")
                shutil.copyfile(_empty_store(), draft)
                draft.replace(path)
        return MlflowClient(sqlalchemy_uri(path))


def open_experiment(client: MlflowClient, sweep_name: str, uri: str) -> str:
    """Its id. A deleted experiment keeps its name, so the next free one is `name (2)`."""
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
            try:
                return client.create_experiment(numbered, _artifact_location(uri), KIND_TAGS)
            except MlflowException:
                if client.get_experiment_by_name(numbered) is None:  # no other driver was first
                    raise
        elif found.lifecycle_stage == "active":
            return str(found.experiment_id)
        else:
            number += 1


def _artifact_location(uri: str) -> str | None:
    path = sqlite_path(uri)
    return artifact_folder(path).as_uri() if path else None


def _empty_store() -> Path:
    """Made once a machine: that takes seconds, and a store left half made cannot be opened."""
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
