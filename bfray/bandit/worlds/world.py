"""The means that hold now, and who is present."""

from typing import NamedTuple

from bfray.common.arrays import Booleans, Floats, Integers


class Change(NamedTuple):
    """Every so many rounds, something befalls each arm with the chance `share`."""

    every: int
    share: float


class World(NamedTuple):
    # What never changes.
    group: Integers  # of each arm
    starts: Integers  # each group's first arm, and then the number of arms
    ranges: Floats  # each group's [low, high] if means are drawn, and otherwise empty
    cell_means: Floats  # see `Environment`

    # For each arm, now.
    means: Floats
    cells: Integers  # the cell whose rewards it pays
    attendance: Floats  # its draw in this shift, from 0 to 1
    present: Booleans
