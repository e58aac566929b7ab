"""The process behind `Tracker`. It ends when the driver does, however the driver ends."""

import json
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from bfray.common.processes import collect_seldom
from bfray.sweep.tracking.reach import check_reachable, explained
from bfray.sweep.tracking.retries import wait_between_retries
from bfray.sweep.tracking.tracker import Synced

if TYPE_CHECKING:
    from bfray.sweep.tracking.experiment import Experiment

_POLL_SECONDS = 1.0
_RETRY_SECONDS = 30.0
_MOST_RECONNECTIONS = 3
_LONGEST_POLL_SECONDS = 60.0


class _Messages(logging.Handler):
    """One line of JSON for each message to the driver. An empty one is a sign of life."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._driver, self._beat_at = os.dup(1), 0.0
        os.dup2(2, 1)  # whatever a library prints is no message

    def send(self, **message: object) -> None:
        os.write(self._driver, f"{json.dumps(message)}\n".encode())

    def beat(self) -> None:
        """At most once a second, since each message wakes the driver."""
        if (now := time.monotonic()) - self._beat_at >= 1:
            self._beat_at = now
            self.send()

    def emit(self, record: logging.LogRecord) -> None:
        self.send(warning=record.getMessage())


def main(folder: str, uri: str, lasting: Path) -> None:
    collect_seldom()
    messages, finishing, started = _Messages(), threading.Event(), time.monotonic()
    logging.getLogger("bfray.sweep.tracking").addHandler(messages)
    wait_between_retries(messages.beat)
    threading.Thread(target=_follow_driver, args=(finishing,), daemon=True).start()
    experiment: Experiment | None = None
    reconnections = 0
    while True:
        is_last = finishing.is_set()
        # A long sweep is looked at less often, so that the looks cost a small share of it.
        pause = min(max(_POLL_SECONDS, (time.monotonic() - started) / 5), _LONGEST_POLL_SECONDS)
        try:
            if experiment is None:
                experiment = _connect(folder, uri, lasting, messages.beat)
            synced = experiment.sync(is_last)
        except Exception as error:  # nothing that MLflow does may fail a sweep
            experiment, synced, pause = None, Synced(error=explained(error)), _RETRY_SECONDS
            is_last = finishing.is_set()
            # A server may close an idle connection just as it is used. MLflow does not repeat a
            # request to create a run after that, but a whole sync is safe to repeat.
            if "Connection aborted" in str(error) and reconnections < _MOST_RECONNECTIONS:
                reconnections += 1
                continue
        if is_last:
            messages.send(**asdict(synced))
            return
        finishing.wait(pause)


def _connect(folder: str, uri: str, lasting: Path, beat: Callable[[], None]) -> "Experiment":
    check_reachable(uri)
    from bfray.sweep.tracking.experiment import (
        Experiment,  # seconds, wasted on a store that is down
    )

    return Experiment(folder, uri, lasting, beat)


def _follow_driver(finishing: threading.Event) -> None:
    while os.read(0, 100):
        finishing.set()
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1], os.environ["MLFLOW_TRACKING_URI"], Path(sys.argv[2]))
