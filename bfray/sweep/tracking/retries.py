"""How long the helper process waits for a server that is busy or failing."""

import email.utils
import logging
import math
import random
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from urllib3.util.retry import Retry

log = logging.getLogger(__name__)

Response = TypeVar("Response")

MOST_RETRIES = 9  # MLflow allows no more.

_GATEWAY_FAILURES = (502, 503, 504)  # The server behind may or may not have done the work.
_RETRIES_BY_STATUS = {429: MOST_RETRIES} | dict.fromkeys(_GATEWAY_FAILURES, 5)
_OTHER_RETRIES = 1  # A server that is down or broken should not hold up the end of a sweep.
_FIRST_PAUSE_SECONDS = 0.5
_LONGEST_PAUSE_SECONDS = 30.0
_LONGEST_ASKED_SECONDS = 300.0
_NOTICEABLE_SECONDS = 5.0

# MLflow's errors do not say what the server answered, so each thread notes its latest response.
_latest = threading.local()


class BusyError(Exception):
    """The server has been tried for long enough."""


def wait_between_retries(beat: Callable[[], None]) -> None:
    """Take over urllib3's pauses in this process, since MLflow has one rule for all failures.

    `beat` is called during a pause, so that the driver does not take it for a hang.
    """
    from requests.adapters import HTTPAdapter  # type: ignore[import-untyped, unused-ignore]

    build_response = HTTPAdapter.build_response

    def note_response(adapter: Any, request: Any, response: Any) -> Any:
        _latest.response = response
        return build_response(adapter, request, response)

    def sleep(retry: Retry, response: Any = None) -> None:
        status = None if response is None else response.status
        _pause(response, sum(attempt.status == status for attempt in retry.history), beat)

    HTTPAdapter.build_response = note_response  # type: ignore[method-assign, assignment, unused-ignore]
    Retry.sleep = sleep  # type: ignore[method-assign, assignment]


def write_once(
    write: Callable[[], Response], find: Callable[[], Response | None], beat: Callable[[], None]
) -> Response:
    """Make a request that must not take effect twice, and that MLflow therefore never repeats.

    After a gateway's failure, `find` looks whether it took effect all the same.
    """
    tries = 0
    while True:
        _latest.response = None
        try:
            return write()
        except Exception:
            response = _latest.response
            if response is None or response.status not in _GATEWAY_FAILURES:
                raise
        tries += 1
        _pause(response, tries, beat)
        if (found := find()) is not None:
            return found


def asked_seconds(retry_after: str) -> float:
    """Read a Retry-After header. urllib3 refuses the fractions that some gateways send.

    >>> [asked_seconds(text) for text in ("0.5", " 2 ", "Thu, 01 Jan 1970 00:00:00 GMT", "soon")]
    [0.5, 2.0, 0.0, 0.0]
    """
    with suppress(ValueError):
        seconds = float(retry_after)
        return 0.0 if math.isnan(seconds) else max(seconds, 0.0)
    with suppress(ValueError, OverflowError):
        if date := email.utils.parsedate_tz(retry_after):
            return max(email.utils.mktime_tz(date) - time.time(), 0.0)
    return 0.0


def _pause(response: Any, tries: int, beat: Callable[[], None]) -> None:
    """Wait before the next try, or raise `BusyError` if it is time to give up."""
    status = 0 if response is None else response.status
    asked = asked_seconds(response.headers.get("Retry-After", "")) if status else 0.0
    if asked > _LONGEST_ASKED_SECONDS:
        raise BusyError(f"the server asks to be left alone for {asked:.0f} s ({status})")
    if tries > (MOST_RETRIES if asked else _RETRIES_BY_STATUS.get(status, _OTHER_RETRIES)):
        raise BusyError(f"the server keeps failing ({status or 'no answer'})")
    pause = min(_FIRST_PAUSE_SECONDS * 2.0 ** (tries - 1), _LONGEST_PAUSE_SECONDS)
    # Requests that were refused together must not all come back together.
    seconds = max(asked, pause / 2) + random.uniform(0, pause / 2)
    if seconds >= _NOTICEABLE_SECONDS:
        log.warning("MLflow is busy (%d), so bfray waits and tries again.", status)
    end = time.monotonic() + seconds
    while (left := end - time.monotonic()) > 0:
        beat()
        time.sleep(min(left, _NOTICEABLE_SECONDS))
