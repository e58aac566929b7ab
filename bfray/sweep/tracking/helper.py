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
    """Each message to the driver is one line of JSON. An empty one is a sign of life."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._beat_at = 0.0
        self._driver = os.dup(1)
        os.dup2(2, 1)  # Whatever a library prints is no message.

    def send(self, **message: object) -> None:
        os.write(self._driver, f"{json.dumps(message)}\n".encode())

    def beat(self) -> None:
        """Send a sign of life. It goes at most once a second, since each wakes the driver."""
        if (now := time.monotonic()) - self._beat_at >= 1:
            self._beat_at = now
            self.send()

    def emit(self, record: logging.LogRecord) -> None:
        self.send(warning=record.getMessage())


def main(folder: str, uri: str, lasting: Path) -> None:
    collect_seldom()
    messages = _Messages()
    finishing = threading.Event()
    started = time.monotonic()
    logging.getLogger("bfray.sweep.tracking").addHandler(messages)
    wait_between_retries(messages.beat)
    threading.Thread(
        target=_follow_driver, args=(_take_standard_input(), finishing), daemon=True
    ).start()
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
        except Exception as error:  # Nothing that MLflow does may fail a sweep.
            experiment = None
            synced = Synced(error=explained(error))
            pause = _RETRY_SECONDS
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
    # The import takes seconds, which would be wasted on a store that is down.
    from bfray.sweep.tracking.experiment import Experiment

    return Experiment(folder, uri, lasting, beat)


def _take_standard_input() -> int:
    """Move the driver's pipe to a descriptor that no library knows of, and return that.

    On Windows, importing NumPy or SciPy looks at standard input, and hangs for as long as another
    thread is reading from it.
    """
    pipe = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def _follow_driver(pipe: int, finishing: threading.Event) -> None:
    while os.read(pipe, 100):
        finishing.set()
    os._exit(1)


if __name__ == "__main__":
    main(sys.argv[1], os.environ["MLFLOW_TRACKING_URI"], Path(sys.argv[2]))
