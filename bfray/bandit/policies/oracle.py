"""The optimal fair policy of Pokhriyal et al. (AAMAS 2024), which regret is measured against."""

from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import by_merit
from bfray.common.arrays import Floats


def oracle(seen: Seen, means: Floats) -> Choice:
    # It is told the true means, so it can only be simulated.
    return by_merit(seen, means)
