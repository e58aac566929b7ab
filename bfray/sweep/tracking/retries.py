"""How long the helper process waits for a server that is busy or failing."""

import logging
import random
import time
from collections.abc import Callable
from typing import Any

from urllib3.util.retry import Retry

log = logging.getLogger(__name__)

MOST_RETRIES = 9  # MLflow allows no more

_RETRIES_BY_STATUS = {429: MOST_RETRIES, 502: 5, 503: 5, 504: 5}
_OTHER_RETRIES = 1  # A server that is down or broken should not hold up the end of a sweep.
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30.0
_LONGEST_ASKED_SECONDS = 300.0
_NOTICEABLE_SECONDS = 5.0


class BusyError(Exception):
    """The server has been tried for long enough."""


def wait_between_retries(beat: Callable[[], None]) -> None:
    """Take over urllib3's pauses in this process, since MLflow has one rule for all failures.

    `beat` is called during a pause, so that the driver does not take it for a hang.
    """

    def sleep(retry: Retry, response: Any = None) -> None:
        seconds = _pause_seconds(retry, response)
        if seconds >= _NOTICEABLE_SECONDS:
            log.warning("MLflow is busy (%d), so bfray waits and tries again.", response.status)
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            beat()
            time.sleep(min(left, _NOTICEABLE_SECONDS))

    Retry.sleep = sleep  # type: ignore[method-assign, assignment]


def _pause_seconds(retry: Retry, response: Any) -> float:
    """Raises `BusyError` if it is time to give up."""
    status = None if response is None else response.status
    asked = (retry.get_retry_after(response) or 0.0) if status else 0.0
    tries = sum(attempt.status == status for attempt in retry.history)
    if asked > _LONGEST_ASKED_SECONDS:
        raise BusyError(f"the server asks to be left alone for {asked:.0f} s ({status})")
    if not asked and tries > _RETRIES_BY_STATUS.get(status or 0, _OTHER_RETRIES):
        raise BusyError(f"the server keeps failing ({status or 'no answer'})")
    pause = min(_FIRST_PAUSE_SECONDS * 2.0 ** (tries - 1), _LONGEST_PAUSE_SECONDS)
    # Requests that were refused together must not all come back together.
    return max(asked, pause / 2) + random.uniform(0, pause / 2)
