"""A file's own past, replayed with an equal part of the horizon for each period."""

import math

from bfray.bandit.worlds.world import WorldState


def period_at(t: int, periods: int, horizon: int) -> tuple[int, int]:
    """The period that follows round `t`, and its last round."""
    # Period p ends at ⌊horizon (p + 1) / periods⌋, here without a product past 64 bits.
    whole = horizon // periods
    rest = horizon % periods
    period = max(int((t + 1) / horizon * periods) - 2, 0)
    while whole * (period + 1) + rest * (period + 1) // periods <= t:
        period += 1
    return period, whole * (period + 1) + rest * (period + 1) // periods


def enter_period(world: WorldState, period: int) -> None:
    for i in range(len(world.means)):
        world.cells[i] = period * len(world.means) + i
        mean = world.cell_means[world.cells[i]]
        world.means[i] = world.means[i] if math.isnan(mean) else mean
