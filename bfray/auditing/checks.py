"""Where in a log the floors can be checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bfray.auditing.log import AuditLog, product
from bfray.bandit.slots import PAGE_ALLOWANCE
from bfray.common.arrays import Integers

_TOP_SLOT = 10**6  # Attention is counted in these parts, so that integers decide everything.


@dataclass(frozen=True)
class CheckGrid:
    """A *position* is the exposure so far, as an integer. Shares are compared only at *checks*.

    In a plain log, a position is a number of rounds and there is a check after each.
    """

    length: int
    checks: Integers | None = None  # how many rows lie before each, from 0; None: after every row
    positions: Integers | None = None  # after each number of rows, from 0; None: the same number
    rounds: Integers | None = None  # likewise
    unit: int = 1  # the exposure of one round, or of one top slot
    allowance: int = 1  # A group that is this many units behind has broken its floor.

    def position(self, rows: Any) -> Any:
        return rows if self.positions is None else self.positions[rows]

    def check_at(self, position: int) -> int:
        """Find the first check at or after a position, as a number of rows."""
        rows = position if self.positions is None else np.searchsorted(self.positions, position)
        return int(rows if self.checks is None else self.checks[np.searchsorted(self.checks, rows)])

    def rounds_by(self, rows: Any) -> Any:
        return rows if self.rounds is None else self.rounds[rows]

    def round_at(self, position: int) -> int:
        return int(self.rounds_by(self.check_at(position)))

    def blocks(self, rows: Integers) -> tuple[Integers, Integers, Integers]:
        """Three values for each check that follows some of `rows`.

        They are the previous check's position, its own position, and the exposure of `rows` so far.
        """
        if self.positions is None:
            got = np.arange(1, len(rows) + 1)
        else:
            got = np.cumsum(self.positions[rows + 1] - self.positions[rows])
        if self.checks is None:
            return self.position(rows), self.position(rows + 1), got
        check = np.searchsorted(self.checks, rows, "right")
        is_last = np.diff(check, append=-1) != 0
        before = self.checks[check[is_last] - 1]
        after = self.checks[check[is_last]]
        return self.position(before), self.position(after), got[is_last]


def check_grids(log: AuditLog) -> tuple[CheckGrid, CheckGrid]:
    """Make one grid for the strict floors, and one for the findings.

    The second has no check among rows of the same time, since their order cannot be trusted.
    """
    amounts = None
    unit = 1
    allowance = 1
    ends = None
    if log.pages:
        parts = np.maximum(np.round(log.pages.attention / log.pages.attention.max() * _TOP_SLOT), 1)
        common = np.gcd.reduce(parts.astype(np.int64))
        amounts = (parts.astype(np.int64) // common)[log.pages.slots]
        unit = _TOP_SLOT // int(common)
        allowance = PAGE_ALLOWANCE
        ends = log.pages.ends
        allowance *= 2 if log.pages.is_cut else 1
    if log.counts is not None:
        # The rounds that a row stands for were spread among those of the other rows.
        ends = np.array([log.rows]) if log.moments is None else log.time_ends
    positions = _sums(product(amounts, log.counts))
    rounds = _sums(log.counts)
    length = log.rows if positions is None else int(positions[-1])

    def checked_at(ends: Integers | None) -> CheckGrid:
        checks = None if ends is None else np.concatenate([[0], ends])
        return CheckGrid(length, checks, positions, rounds, unit, allowance)

    strict = checked_at(ends)
    if log.counts is not None or log.time_ends is None:
        return strict, strict
    return strict, checked_at(
        log.time_ends if ends is None else np.intersect1d(ends, log.time_ends)
    )


def _sums(values: Integers | None) -> Integers | None:
    return None if values is None else np.concatenate([[0], np.cumsum(values)])
