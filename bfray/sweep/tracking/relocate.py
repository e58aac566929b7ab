"""Making a SQLite store work where it now is.

MLflow keeps absolute paths and has no call that changes them, so after a move or a copy it would
go on writing to the old place.
"""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from bfray.sweep.tracking.target import FOLDER_TAG, KIND_TAGS, artifact_folder, local_path

_EXPERIMENTS = """
    SELECT experiment_id, artifact_location FROM experiments JOIN experiment_tags
    USING (experiment_id) WHERE key = ? AND value = ? AND artifact_location LIKE 'file:%'
"""
_RUNS = "SELECT run_uuid, artifact_uri FROM runs WHERE experiment_id = ?"
_FOLDERS = """
    SELECT run_uuid, value FROM tags JOIN runs USING (run_uuid) WHERE experiment_id = ? AND key = ?
"""


def relocate(store: Path) -> None:
    """Change only the experiments that bfray made, whose artifacts lay beside the store."""
    new = artifact_folder(store)
    with closing(sqlite3.connect(store)) as database, database:
        for experiment, uri in database.execute(_EXPERIMENTS, *KIND_TAGS.items()).fetchall():
            old = local_path(uri)
            if old and old != new and old.name == new.name:
                _move_artifacts(database, experiment, old, new)
                _move_folders(database, experiment, old.parent, new.parent)


def _move_artifacts(database: sqlite3.Connection, experiment: int, old: Path, new: Path) -> None:
    database.execute(
        "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
        (new.as_uri(), experiment),
    )
    for run, uri in database.execute(_RUNS, (experiment,)).fetchall():
        if (source := local_path(uri)) and source.is_relative_to(old):
            target = new / source.relative_to(old)
            if os.path.isdir(source) and not target.exists():  # The database came alone.
                shutil.copytree(source, target)
            database.execute(
                "UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (target.as_uri(), run)
            )


def _move_folders(database: sqlite3.Connection, experiment: int, old: Path, new: Path) -> None:
    """An output folder that came along with the store still owns its runs."""
    for run, place in database.execute(_FOLDERS, (experiment, FOLDER_TAG)).fetchall():
        if Path(place).anchor == old.anchor:
            moved = os.path.normpath(new / os.path.relpath(place, old))
            if os.path.isdir(moved):
                database.execute(
                    "UPDATE tags SET value = ? WHERE run_uuid = ? AND key = ?",
                    (moved, run, FOLDER_TAG),
                )
