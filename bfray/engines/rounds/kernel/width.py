"""The width √(scale · (ln n + offset)): an arm's radius is the width over √N_i."""

import math

from bfray.engines.compiled.compiler import cold, hot
from bfray.engines.compiled.records import Row

# A group has these for its radius, and a policy for UCB1's index.
FIELDS = {
    "scale": "f8",
    "offset": "f8",
    **{f"term{power}": "f8" for power in range(4)},  # of the cubic in n − origin
    "origin": "i8",
    "expansion_end": "i8",  # the last n that the cubic serves
}


@hot
def exact_width(owner: Row, count: int) -> float:
    return math.sqrt(owner.scale * (math.log(count) + owner.offset))


@hot
def width(owner: Row, count: int) -> float:
    """The width with no logarithm or root, for a count that never falls.

    A cubic serves while the count grows by 1/2048, which leaves a relative error below 1e-15.
    """
    if count > owner.expansion_end:
        _expand(owner, count)
    step = float(count - owner.origin)
    bend = step * step * (owner.term2 + step * owner.term3)
    return float(owner.term0 + step * owner.term1 + bend)


@cold
def _expand(owner: Row, count: int) -> None:
    owner.origin = count
    owner.expansion_end = count + (count >> 11)
    owner.term0 = exact_width(owner, count)
    if owner.expansion_end > count:
        log = math.log(count) + owner.offset
        unit = 1 / (2 * log * count)
        owner.term1 = owner.term0 * unit
        owner.term2 = -owner.term1 * unit * (2 * log + 1) / 2
        owner.term3 = owner.term1 * unit * unit * (8 * log * log + 6 * log + 3) / 6
