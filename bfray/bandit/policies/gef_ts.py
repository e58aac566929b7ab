"""Fair-Learn on groups (Patil et al., JMLR 2021), with Thompson sampling (1933) as its learner."""

import numpy as np

from bfray.bandit.arrays import group_sums
from bfray.bandit.best_arm import chances_of_best
from bfray.bandit.indices import candidates
from bfray.bandit.posteriors import flat_posterior
from bfray.bandit.seen import Choice, Seen


def gef_ts(seen: Seen) -> Choice:
    a, b = flat_posterior(seen)
    present = candidates(seen)
    # The rounds that a group is owed go by each arm's chance of being the best in it.
    owed = np.zeros(len(a))
    for g in range(len(seen.owed)):
        if seen.owed[g]:
            arms = slice(seen.starts[g], seen.starts[g + 1])
            chances = chances_of_best(a[arms], b[arms], present[arms])
            for i in range(len(chances)):
                owed[seen.starts[g] + i] = chances[i] * seen.owed[g]
    # The free rounds go by its chance of being the best of all.
    free = chances_of_best(a, b, present) * seen.free
    return Choice(owed + free, group_sums(seen, free))
