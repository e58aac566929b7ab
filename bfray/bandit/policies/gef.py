"""Fair-Learn, on groups: Patil, Ghalme, Nair and Narahari, "Achieving Fairness in the Stochastic
Multi-Armed Bandit Problem", JMLR 2021.
"""

import numpy as np

from bfray.bandit.arrays import group_sums
from bfray.bandit.indices import candidates, index_terms, level
from bfray.bandit.seen import Choice, Seen


def gef(seen: Seen) -> Choice:
    means, counts, scale = index_terms(seen)
    present = candidates(seen)
    # The rounds that a group is owed go to the highest index in it.
    owed = np.empty(len(means))
    for g in range(len(seen.owed)):
        arms = slice(seen.starts[g], seen.starts[g + 1])
        shares = level(means[arms], counts[arms], present[arms], scale, seen.owed[g])
        for i in range(len(shares)):
            owed[seen.starts[g] + i] = shares[i] * seen.owed[g]
    # The free rounds go to the highest index of all.
    free = level(means, counts + owed, present, scale, seen.free) * seen.free
    return Choice(owed + free, group_sums(seen, free))
