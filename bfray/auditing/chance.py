"""Whether a group's shortfall is more than a system that draws at random would give it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, rel_entr

from bfray.auditing.floors import Waits

# The stretch that falls furthest below each of these parts of the floor is tried. Under the floor
# itself, a sharp drought would be lost in the long, mild stretch around it.
_DEPTHS = (1, 0.85, 0.6, 0.3)


class ChanceModel(NamedTuple):
    """The random system that a log is compared with."""

    size: float  # the exposure that one independent draw gives
    starts: int  # how many places a stretch could start at
    least_shortfall: int  # the least exposure that is worth calling a drought


class Drought(NamedTuple):
    start: int  # by the group's own clock
    end: int
    got: int


def is_short(got: int, length: int, floor: float, draws: ChanceModel, risk: float) -> bool:
    """Say whether so few have a chance under `risk`, even at a share of just `floor`."""
    wins = got / draws.size
    losses = (length - got) / draws.size
    return got < floor * length and bool(betainc(losses, wins + 1, 1 - floor) < risk)


def find_drought(
    waits: Waits, got: int, length: int, floor: float, draws: ChanceModel, risk: float
) -> Drought | None:
    """Find the stretch under the floor that chance explains least, if it does not explain it.

    L draws at a share p give as few as k with a chance of at most exp(−L · KL(k / L, p)).
    """
    if not len(waits.ends):
        return None
    share = got / length
    # The usual share is itself an estimate, so it is taken two standard errors lower.
    usual = max(floor, share - 2 * math.sqrt(share * (1 - share) * draws.size / length))
    # Stretches of every length start at each place, and the second term allows for those.
    surprise = math.log(draws.starts / risk)
    needed = surprise + math.log(surprise) / 2
    found = None
    for depth in _DEPTHS:
        troughs = depth * floor * waits.starts - waits.got_at_starts
        rises = depth * floor * waits.ends - waits.got_at_ends - np.minimum.accumulate(troughs)
        last = int(rises.argmax())
        first = int(troughs[: last + 1].argmin())
        stretch = Drought(
            int(waits.starts[first]),
            int(waits.ends[last]),
            int(waits.got_at_ends[last] - waits.got_at_starts[first]),
        )
        rounds = stretch.end - stretch.start
        if floor * rounds - stretch.got < draws.least_shortfall:
            break
        rate = stretch.got / rounds
        evidence = rounds / draws.size * (rel_entr(rate, usual) + rel_entr(1 - rate, 1 - usual))
        if evidence > needed:
            needed = evidence
            found = stretch
    return found
