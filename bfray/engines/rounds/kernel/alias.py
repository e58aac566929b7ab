"""Walker's alias table: an arm in proportion to `weight`, from one random word."""

import numpy as np

from bfray.engines.compiled.compiler import cold, hot, pick
from bfray.engines.compiled.records import Row, Rows

SPARE_BITS = 20  # the low bits of the word, which `propose` leaves to its caller
_COLUMN_BITS = 64 - SPARE_BITS
_FULL = 1 << _COLUMN_BITS

ARM_FIELDS = {
    "alias": "u4",  # the arm that has the rest of this arm's column
    "cut": "u8",  # how much of the column is its own
    "weight": "f8",
    "queued": "u4",  # the arm at this place in the queue, while the table is built
}


@hot
def propose(group: Row, arms: Rows, bits: np.uint64) -> int:
    spot = (bits >> np.uint64(SPARE_BITS)) * np.uint64(group.size)
    own = np.uint32(group.start + np.uint32(spot >> np.uint64(_COLUMN_BITS)))
    column = arms[own]
    return pick(spot & np.uint64(_FULL - 1) < column.cut, own, column.alias)  # type: ignore[no-any-return]


@cold
def build_table(arms: Rows, start: int, total: float) -> None:
    """Fill the columns of `arms`, the first of which has the number `start`."""
    count = len(arms)
    scale = count / total
    light, heavy = 0, count  # `queued` lists light arms from the front and heavy ones from the back
    for i in range(count):
        arm = arms[i]
        arm.chance = arm.weight * scale
        arm.cut = _FULL
        arm.alias = start + i
        arms[light].queued = arms[heavy - 1].queued = i
        is_light = int(arm.chance < 1)
        light += is_light
        heavy -= 1 - is_light
    taken = 0
    while taken < heavy < count:
        column = arms[arms[taken].queued]
        donor = arms[heavy].queued
        column.cut = np.int64(column.chance * _FULL)
        column.alias = start + donor
        arms[donor].chance -= 1 - column.chance
        taken += 1
        heavy += int(arms[donor].chance < 1)  # a drained donor joins the light ones
