"""Time that only moves forward, from a clock that may be wrong for a while."""

import time
from collections.abc import Callable
from datetime import datetime

from bfray.common.errors import InputError, located
from bfray.common.numbers import real
from bfray.live.deciding.saved import SavedTimeline

Clock = Callable[[], float | datetime]

LONGEST_STEP = 1e10  # seconds. It outlasts any wait, and leaves a float its fractions of a second.
_JITTER = 1.0  # seconds, by which the clocks of two processes may disagree


def checked_clock(clock: Clock | None) -> Callable[[], float]:
    if clock is None:
        return time.time
    if not callable(clock):
        raise InputError(f"clock: {clock!r} is not a function. Pass one such as time.time")

    def read() -> float:
        now = clock()
        if type(now) is float and abs(now) < 1e300:
            return now
        with located("clock"):
            return now.timestamp() if isinstance(now, datetime) else real(now)

    return read


class MonotonicClock:
    """When the clock goes back, time goes on from where it was, at the clock's pace.

    If the clock then returns to where it had been, that jump does not count as time passing.
    """

    def __init__(self) -> None:
        self.time = 0.0
        self.reading = 0.0  # the last one of the user's clock
        # The reading and the time just before the clock last went back.
        self._before_jump: tuple[float, float] | None = None

    def follow(self, reading: float) -> None:
        if reading >= self.reading:
            since = self.reading
            time = self.time
            if self._before_jump and self._before_jump[0] <= reading:
                since, time = self._before_jump
                self._before_jump = None
            step = reading - since
            time += step if step < LONGEST_STEP else LONGEST_STEP
            if time > self.time:
                self.time = time
            self.reading = reading
        elif reading < self.reading - _JITTER:
            self._before_jump = (self.reading, self.time)
            self.reading = reading

    def state(self) -> SavedTimeline:
        return SavedTimeline(time=self.time, reading=self.reading, before_jump=self._before_jump)

    def restore(self, saved: SavedTimeline) -> None:
        self.time = saved["time"]
        self.reading = saved["reading"]
        self._before_jump = saved["before_jump"]
