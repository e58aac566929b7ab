"""Logging a run's curves, which is most of the work."""

import math
import sqlite3
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path

from mlflow.entities import Metric, Run
from mlflow.tracking import MlflowClient

from bfray.tracking.content import Point

_BATCH = 1000
_INSERT = """
    INSERT INTO metrics (run_uuid, timestamp, key, value, step, is_nan) VALUES (?, ?, ?, ?, ?, 0)
    ON CONFLICT DO NOTHING
"""


def log_points(
    client: MlflowClient,
    run: Run,
    points: Sequence[Point],
    store: Path | None,
    beat: Callable[[], None],
) -> None:
    """With the run's own start as every timestamp, a point that is already there is dropped."""
    if store:
        with suppress(sqlite3.Error):  # such as a table that has changed; MLflow then logs them all
            points = _insert_most(store, run, points)
    metrics = [Metric(key, value, run.info.start_time, t) for key, value, t in points]
    for start in range(0, len(metrics), _BATCH):
        client.log_batch(run.info.run_id, metrics[start : start + _BATCH])
        beat()


def _insert_most(store: Path, run: Run, points: Sequence[Point]) -> list[Point]:
    """Straight into SQLite, many times as fast. Returns those that MLflow treats specially:
    each curve's last, which it also keeps elsewhere, and any that is not finite."""
    last_step = {key: step for key, _, step in sorted(points, key=lambda point: point[2])}
    rows, left = [], []
    for key, value, step in points:
        if step < last_step[key] and math.isfinite(value):
            rows.append((run.info.run_id, run.info.start_time, key, value, step))
        else:
            left.append((key, value, step))
    with closing(sqlite3.connect(store)) as database, database:
        database.executemany(_INSERT, rows)
    return left
