"""The means that hold now, and who is present."""

from typing import NamedTuple

from bfray.common.arrays import Booleans, Floats, Integers


class Change(NamedTuple):
    """Every so many rounds, something befalls each arm with the chance `share`."""

    every: int
    share: float | tuple[float, ...]  # Absence may have one for each arm.


class WorldState(NamedTuple):
    # These never change.
    group: Integers  # of each arm
    starts: Integers  # each group's first arm, and then the number of arms
    ranges: Floats  # each group's [low, high] if means are drawn, and otherwise empty
    absence_shares: Floats  # each arm's chance of being away for a shift

    cell_means: Floats  # See `Environment`. Only a user's world changes these.

    # These hold for each arm, now.
    means: Floats
    cells: Integers  # the cell whose rewards it pays
    attendance: Floats  # its draw in this shift, from 0 to 1
    is_sent_away: Booleans  # by a user's world
    present: Booleans
