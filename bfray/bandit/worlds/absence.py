"""Arms that are away for a shift."""

import math

from bfray.bandit.worlds.world import WorldState


def take_attendance(world: WorldState) -> None:
    """Mark an arm as away if its draw is under its share, or if the world does not have it now.

    The draws never empty a world: the arm that came nearest to staying then stays.
    """
    staying = -1
    nearest = -math.inf
    for i in range(len(world.present)):
        share = world.absence_shares[i]
        exists = not (world.is_sent_away[i] or math.isnan(world.cell_means[world.cells[i]]))
        world.present[i] = exists and world.attendance[i] >= share
        # An arm that is always away is kept only if every other is too.
        margin = world.attendance[i] - share - (share >= 1)
        if exists and margin > nearest:
            staying = i
            nearest = margin
    if staying >= 0:
        world.present[staying] = True
