"""FairX-UCB: Wang, Bai, Sun and Joachims, "Fairness of Exposure in Stochastic Bandits",
ICML 2021.
"""

import numpy as np

from bfray.bandit.intervals import Confidence, confidence_box, optimistic_means
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import across_groups, as_one_group, merit_weights


def mf(seen: Seen, confidence: Confidence, horizon: float) -> Choice:
    everyone = as_one_group(seen)
    # One confidence region for all arms, wide enough for the whole run.
    lower, upper = confidence_box(everyone, confidence, np.zeros(1) + horizon)
    # Every round is shared by the merit of the optimistic estimate.
    estimate = optimistic_means(everyone, confidence, lower, upper)
    return across_groups(seen, merit_weights(everyone, estimate))
