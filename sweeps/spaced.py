"""A world whose arms' means are a known gap apart."""

import numpy as np


def evenly(world, gap):
    """In each group the means fall by `gap` from arm to arm. The first group is the best."""
    place_in_group = np.arange(len(world.group)) - world.starts[world.group]
    groups = world.group.max() + 1
    return 0.9 - gap * (place_in_group + 2 * world.group / groups)
