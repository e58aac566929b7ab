"""UCB1: Auer, Cesa-Bianchi and Fischer, "Finite-time Analysis of the Multiarmed Bandit Problem",
Machine Learning, 2002.
"""

from bfray.bandit.indices import candidates, index_terms, level
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import across_groups


def ucb1(seen: Seen) -> Choice:
    # Every round goes to the highest index of all.
    means, counts, scale = index_terms(seen)
    return across_groups(seen, level(means, counts, candidates(seen), scale, seen.free))
