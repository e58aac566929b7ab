"""BF-UCB's goal (Pokhriyal et al., AAMAS 2024), reached by empirical Bayes.

In a short run most differences between arms are luck. This learns from the rewards how much a
group's arms really differ, and believes only that much of each arm's lead.
"""

from bfray.bandit.arrays import beta_draws
from bfray.bandit.posteriors import expected_merits
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import by_merit
from bfray.bandit.shrinkage import PriorRow, group_priors, shrunk_posterior
from bfray.common.arrays import Floats


def bf_eb(seen: Seen, priors: Floats) -> Choice:
    # A large allocator shows only the arms on offer, so it works the priors out beforehand.
    priors = priors if priors.size else group_priors(seen)
    # Every arm gets imagined rewards at its group's mean: many if the arms seem alike.
    a, b = shrunk_posterior(seen, priors, PriorRow.LEARNED)
    weights = expected_merits(seen, a, b)
    # A draw from the weak prior chooses the group for the free rounds, so that none is shut out.
    a, b = shrunk_posterior(seen, priors, PriorRow.WEAK)
    return Choice(weights, by_merit(seen, beta_draws(seen, a, b)).free)
