"""Noticing that a user's Python takes most of a long sweep, and suggesting the cure."""

import logging
from collections import defaultdict

from bfray.sweep.execution.calls import Outcome

log = logging.getLogger(__name__)

LONG_SECONDS = 20.0  # Compiling a function takes a few seconds, so a shorter sweep gains little.


class PythonTime:
    def __init__(self) -> None:
        self._seconds_in_all = 0.0
        self._seconds: dict[str, float] = defaultdict(float)
        self._has_suggested = False

    def count(self, outcome: Outcome) -> None:
        self._seconds_in_all += outcome.seconds
        for functions, seconds in outcome.python_seconds.items():
            self._seconds[functions] += seconds
        if self._has_suggested or self._seconds_in_all < LONG_SECONDS:
            return
        share = sum(self._seconds.values()) / self._seconds_in_all
        if share > 0.5:
            self._has_suggested = True
            log.warning(
                "Your Python takes %.0f%% of this sweep's time, mostly in %s. A function that "
                "keeps to NumPy and loops runs many times faster with @bfray.compiled above it.",
                100 * share,
                max(self._seconds, key=self._seconds.__getitem__),
            )
