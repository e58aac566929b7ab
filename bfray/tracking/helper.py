"""The process behind `Tracker`. It ends when the driver does, however the driver ends."""

import json
import os
import sys
import threading
from collections.abc import Callable
from dataclasses import asdict
from typing import TYPE_CHECKING

from bfray.common.garbage import collect_seldom
from bfray.tracking.reach import check_reachable, explained
from bfray.tracking.tracker import Synced

if TYPE_CHECKING:
    from bfray.tracking.experiment import Experiment

_POLL_SECONDS = 1.0
_RETRY_SECONDS = 30.0


def main(folder: str, uri: str) -> None:
    collect_seldom()
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a library prints is no answer
    finishing = threading.Event()
    threading.Thread(target=_follow_driver, args=(finishing,), daemon=True).start()
    experiment: Experiment | None = None
    while True:
        is_last, pause = finishing.is_set(), _POLL_SECONDS
        try:
            if experiment is None:
                experiment = _connect(folder, uri, lambda: print("{}", file=answers))
            synced = experiment.sync(is_last)
        except Exception as error:  # nothing that MLflow does may fail a sweep
            experiment, synced, pause = None, Synced(error=explained(error)), _RETRY_SECONDS
            is_last = finishing.is_set()
        if is_last:
            print(json.dumps(asdict(synced)), file=answers)
            return
        finishing.wait(pause)


def _connect(folder: str, uri: str, beat: Callable[[], None]) -> "Experiment":
    check_reachable(uri)
    from bfray.tracking.experiment import Experiment  # seconds, wasted on a store that is down

    return Experiment(folder, uri, beat)


def _follow_driver(finishing: threading.Event) -> None:
    while os.read(0, 100):
        finishing.set()
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1], os.environ["MLFLOW_TRACKING_URI"])
