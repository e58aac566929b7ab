"""Reading and writing many runs at once, straight in a SQLite store.

That is many times as fast as MLflow's client. It is done only for the versions of the schema for
which the tests have shown that the rows are the client's own.
"""

import math
import secrets
import sqlite3
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from operator import itemgetter
from pathlib import Path

from mlflow.tracking import MlflowClient

from bfray.sweep.tracking.runs import (
    CONFIG_ID,
    LACKS_FILES,
    Artifacts,
    LoggedRun,
    RunDraft,
    Runs,
    now,
    write_files,
)
from bfray.sweep.tracking.target import local_path

KNOWN_SCHEMAS = {"f4a9b2c7d1e6"}  # MLflow 3.18

_TIMEOUT_SECONDS = 20
_ACTIVE = "experiment_id = ? AND lifecycle_stage = 'active'"
_RUN = """
    INSERT INTO runs (
        run_uuid, name, status, start_time, artifact_uri, end_time, experiment_id, user_id,
        source_type, source_name, entry_point_name, source_version, lifecycle_stage
    ) VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'UNKNOWN', '', '', '', 'active')
"""
_PAIR = "INSERT OR REPLACE INTO {} (run_uuid, key, value) VALUES (?, ?, ?)"
_POINT = "INSERT INTO {} (run_uuid, timestamp, key, step, value, is_nan) VALUES (?, ?, ?, ?, ?, ?)"


def has_known_schema(store: Path) -> bool:
    with closing(sqlite3.connect(store, _TIMEOUT_SECONDS)) as database:
        (version,) = database.execute("SELECT version_num FROM alembic_version").fetchone()
    return version in KNOWN_SCHEMAS


class BulkRuns(Runs):
    """What happens seldom, such as replacing a run, still goes through the client."""

    def __init__(self, client: MlflowClient, beat: Callable[[], None], store: Path) -> None:
        super().__init__(client, beat)
        self._store = store

    def of_experiment(self, experiment_id: str) -> list[LoggedRun]:
        with self._transaction("DEFERRED") as database:

            def rows(columns: str, table: str) -> sqlite3.Cursor:
                query = f"SELECT run_uuid, {columns} FROM {table} WHERE {_ACTIVE}"
                return database.execute(query, [experiment_id])

            heads = rows("name, status, start_time, artifact_uri", "runs")
            runs = {head[0]: LoggedRun(*head) for head in heads}
            for run_id, key, value in rows("key, value", "runs JOIN tags USING (run_uuid)"):
                runs[run_id].tags[key] = value
            for run_id, key in rows("key", "runs JOIN params USING (run_uuid)"):
                runs[run_id].params.add(key)
            for run_id, key in rows("key", "runs JOIN latest_metrics USING (run_uuid)"):
                runs[run_id].metrics.add(key)
        ours = (run for run in runs.values() if CONFIG_ID in run.tags)
        return sorted(ours, key=lambda run: run.start_time)

    def add(self, experiment_id: str, drafts: Sequence[RunDraft]) -> list[LoggedRun]:
        with self._transaction() as database:
            query = f"SELECT artifact_location FROM experiments WHERE {_ACTIVE}"
            found = database.execute(query, [experiment_id]).fetchone()
            if found and local_path(found[0]):
                numbered = zip(self._start_times(len(drafts)), drafts, strict=True)
                return [_insert(database, experiment_id, found[0], *each) for each in numbered]
        # The client knows how to extend any other address, and what to say of a deleted experiment.
        return super().add(experiment_id, drafts)

    def tag_all(self, runs: Sequence[LoggedRun], tags: Mapping[str, str]) -> None:
        new = [(run.id, k, v) for run in runs for k, v in tags.items() if run.tags.get(k) != v]
        if new:
            with self._transaction() as database:
                database.executemany(_PAIR.format("tags"), new)
        for run in runs:
            run.tags.update(tags)

    def give_files(
        self, runs: Sequence[LoggedRun], files_of: Callable[[LoggedRun], Artifacts]
    ) -> None:
        local = {run: folder for run in runs if (folder := local_path(run.artifact_uri))}
        for run, folder in local.items():
            write_files(folder, files_of(run))
            self._beat()
        if local:
            with self._transaction() as database:
                marks = [(run.id, LACKS_FILES) for run in local]
                database.executemany("DELETE FROM tags WHERE run_uuid = ? AND key = ?", marks)
        for run in local:
            del run.tags[LACKS_FILES]
        super().give_files([run for run in runs if run not in local], files_of)

    @contextmanager
    def _transaction(self, kind: str = "IMMEDIATE") -> Iterator[sqlite3.Connection]:
        with closing(sqlite3.connect(self._store, _TIMEOUT_SECONDS)) as database, database:
            database.execute("PRAGMA cache_size = -65536")  # 64 MB, to keep the indexes in memory
            database.execute(f"BEGIN {kind}")
            yield database
        self._beat()


def _insert(
    database: sqlite3.Connection, experiment_id: str, artifacts: str, start: int, draft: RunDraft
) -> LoggedRun:
    # Ids that ascend, like points in the order of their keys, are added at the end of an index.
    run_id = f"{start:012x}{secrets.token_hex(10)}"
    head = run_id, draft.name, draft.status, start, f"{artifacts.rstrip('/')}/{run_id}/artifacts"
    run = LoggedRun(*head, tags={"mlflow.runName": draft.name})
    run.take_in(draft)
    user = draft.tags.get("mlflow.user", "unknown")
    database.execute(_RUN, [*head, max(start, now()), experiment_id, user])
    for table, pairs in ("tags", run.tags), ("params", draft.params):
        database.executemany(_PAIR.format(table), [(run_id, *pair) for pair in pairs.items()])
    points = []
    for key, value, step in sorted(draft.points, key=itemgetter(0, 2)):
        if math.isfinite(value):
            points.append((run_id, start, key, step, value, 0))
        else:
            points.append((run_id, start, key, step, *_as_sql(value)))
    database.executemany(_POINT.format("metrics"), points)
    database.executemany(_POINT.format("latest_metrics"), {row[2]: row for row in points}.values())
    return run


def _as_sql(value: float) -> tuple[float, int]:
    """Return what MLflow stores for a number that is not finite, and 1 if it is NaN."""
    return (0.0, 1) if math.isnan(value) else (math.copysign(sys.float_info.max, value), 0)
