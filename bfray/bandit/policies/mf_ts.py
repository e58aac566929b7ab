"""FairX-TS: Wang, Bai, Sun and Joachims, "Fairness of Exposure in Stochastic Bandits",
ICML 2021.
"""

from bfray.bandit.posteriors import posterior_draw
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import across_groups, as_one_group, merit_weights


def mf_ts(seen: Seen, mean_range: tuple[float, float]) -> Choice:
    # Draw the means, and share every round among all arms by their merit.
    estimate = posterior_draw(seen, mean_range)
    return across_groups(seen, merit_weights(as_one_group(seen), estimate))
