"""Means that jump."""

from bfray.bandit.worlds.world import WorldState
from bfray.common.arrays import Floats


def drift(world: WorldState, share: float, draws: Floats) -> None:
    """An arm takes a mean from its group's range, or the given rewards of one of its group."""
    for i in range(len(draws)):
        if draws[i] < share:
            g = world.group[i]
            spot = draws[i] / share
            if len(world.ranges):
                low, high = world.ranges[g, 0], world.ranges[g, 1]
                world.means[i] = low + spot * (high - low)
            else:
                size = world.starts[g + 1] - world.starts[g]
                world.cells[i] = world.starts[g] + min(int(spot * size), size - 1)
                world.means[i] = world.cell_means[world.cells[i]]
