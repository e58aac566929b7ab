"""A system's decisions, as the audit takes them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from bfray.bandit.merits import Floats, Integers


@dataclass(frozen=True)
class Log:
    """Rounds count from 1. A group or an arm need not have any."""

    name: str
    groups: tuple[str, ...]
    arm_names: tuple[str, ...]
    arm_groups: Integers  # each arm's place in `groups`
    arms: Integers  # each round's place in `arm_names`
    rewards: Floats  # each round's, from 0 to 1, or NaN
    times: pl.Series | None = None  # each round's
    # For a group that was ever away, rows (a, b) in order: it missed the rounds a + 1 to b.
    absences: Mapping[int, Integers] = field(default_factory=dict)
    # A group's pulls, and the rounds in which it was present, before the first round here.
    earlier: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    # The groups whose arms' shares say nothing, as when not all were on offer throughout.
    unjudged: frozenset[int] = frozenset()
    notes: tuple[str, ...] = ()

    @property
    def rounds(self) -> int:
        return len(self.arms)

    def noting(self, note: str) -> "Log":
        return replace(self, notes=(*self.notes, note))

    def rounds_by_group(self) -> Iterator[Integers]:
        return (rows + 1 for rows in places(self.arm_groups[self.arms], len(self.groups)))


def places(codes: Integers, count: int) -> list[Integers]:
    """Where each of the codes from 0 to `count` − 1 stands."""
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")  # a radix sort
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])
