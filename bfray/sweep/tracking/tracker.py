"""The driver's handle on the process that talks to MLflow.

MLflow takes seconds to import and can hang for minutes on a store that is down or locked. In a
process of its own it starts alongside Ray, holds up no actor, and can be given up on.
"""

import json
import logging
import os
import queue
import shlex
import subprocess
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bfray.common.processes import start_module
from bfray.sweep.tracking.retries import MOST_RETRIES
from bfray.sweep.tracking.target import QUIET, REQUESTS_AT_A_TIME, shown_uri

log = logging.getLogger(__name__)

HELPER_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": str(MOST_RETRIES),
    "MLFLOW_HTTP_POOL_MAXSIZE": str(REQUESTS_AT_A_TIME),
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
_SILENCE_SECONDS = 45  # a last resort: the helper's own checks give up in seconds


@dataclass(frozen=True)
class Synced:
    experiment_id: str = ""
    logged: int = 0  # configurations that MLflow lacked
    waiting: int = 0  # configurations with runs still to finish
    error: str | None = None


class Tracker:
    """It logs the configurations in `folder` as they finish, until `finish` is called."""

    def __init__(self, folder: str, uri: str, lasting: Path) -> None:
        """`lasting` is a folder that outlives a job, for files that have no other place."""
        self._folder = folder
        self._uri = uri
        # The URI goes in the environment, since it may hold a password.
        variables = QUIET | {"MLFLOW_TRACKING_URI": uri, "MLFLOW_ENABLE_ASYNC_LOGGING": "false"}
        variables |= {key: value for key, value in HELPER_DEFAULTS.items() if key not in os.environ}
        self._helper = start_module(
            "bfray.sweep.tracking.helper",
            folder,
            str(lasting),
            variables=variables,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._messages: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._helper.kill()
        self._listener.join()
        with suppress(OSError), self._helper:
            pass  # Leaving it closes the pipes and reaps the process.

    def finish(self) -> Synced:
        """Log what is left, and attach the summary and the report. A failure is a warning."""
        synced = self._last_answer()
        if synced.error:
            shown = shown_uri(self._uri)
            reminder = " Put your credentials back into that address, as they are not shown here."
            log.warning(
                "MLflow at %s is not up to date: %s. The results are safe, and once it works "
                "`bfray sync %s --tracking-uri %s` fills it in.%s",
                shown,
                synced.error,
                shlex.quote(self._folder),
                shlex.quote(shown),
                reminder if shown != self._uri else "",
            )
        return synced

    def _last_answer(self) -> Synced:
        if self._helper.stdin:
            with suppress(OSError):
                self._helper.stdin.write(b"finish\n")
                self._helper.stdin.flush()
        try:
            while not (message := self._messages.get(timeout=_SILENCE_SECONDS)):
                pass  # An empty message is a sign of life.
        except queue.Empty:
            return Synced(error=f"no answer for {_SILENCE_SECONDS} s")
        return Synced(**message)

    def _listen(self) -> None:
        warned = set()
        for line in self._helper.stdout or ():
            message = json.loads(line)
            if (warning := message.pop("warning", None)) and warning not in warned:
                warned.add(warning)
                log.warning("%s", warning)
            self._messages.put(message)
        self._messages.put({"error": "the logging process ended early"})
