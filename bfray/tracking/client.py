"""Opening a store and the sweep's experiment in it."""

import os
import shutil
import tempfile
from pathlib import Path

import mlflow
from filelock import FileLock
from mlflow.exceptions import MlflowException
from mlflow.store.db.utils import _initialize_tables, create_sqlalchemy_engine
from mlflow.tracking import MlflowClient

from bfray.common.cache import cache_root
from bfray.tracking.target import artifact_folder, sqlite_path, sqlite_uri

_KIND = {"mlflow.experimentKind": "custom_model_development"}  # opens on runs, not traces


def open_client(uri: str) -> MlflowClient:
    path = sqlite_path(uri)
    if path is None:
        return MlflowClient(uri)
    path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        if not path.exists():
            draft = path.with_name(f".{path.name}.new")
            shutil.copyfile(_empty_store(), draft)
            draft.replace(path)
        return MlflowClient(uri)


def open_experiment(client: MlflowClient, name: str, uri: str) -> str:
    """Its id. A deleted experiment keeps its name, so the next free one is `name (2)`."""
    number = 1
    while True:
        numbered = name if number == 1 else f"{name} ({number})"
        found = client.get_experiment_by_name(numbered)
        if found is None:
            try:
                return client.create_experiment(numbered, _artifact_location(uri), _KIND)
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
    store = cache_root() / f"mlflow-{mlflow.__version__}-empty.db"
    if not store.exists():
        with tempfile.TemporaryDirectory(dir=store.parent) as folder:
            draft = Path(folder, "mlflow.db")
            engine = create_sqlalchemy_engine(sqlite_uri(draft))  # type: ignore[no-untyped-call]
            _initialize_tables(engine)  # type: ignore[no-untyped-call]
            engine.dispose()
            os.replace(draft, store)
    return store
