"""The baseline that learns nothing."""

import numpy as np

from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import across_groups


def uniform(seen: Seen) -> Choice:
    # Beyond the floors, every arm that is present has the same chance.
    return across_groups(seen, seen.present.astype(np.float64))
