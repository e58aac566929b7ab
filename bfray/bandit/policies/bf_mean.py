"""BF-UCB's goal (Pokhriyal et al., AAMAS 2024), reached by posterior expected merit.

A draw would add its own noise to the shares, and the merit of the posterior mean would let a
steep merit starve an unlucky arm. Sharing by merit explores every arm without either.
"""

from bfray.bandit.arrays import beta_draws
from bfray.bandit.posteriors import expected_merits, pooled_posterior
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import by_merit


def bf_mean(seen: Seen) -> Choice:
    # An untried arm starts as average for its group.
    a, b = pooled_posterior(seen)
    # Within a group, each arm in proportion to the merit that it is expected to have.
    weights = expected_merits(seen, a, b)
    # A draw chooses the group for the free rounds, so that none is shut out by bad luck.
    return Choice(weights, by_merit(seen, beta_draws(seen, a, b)).free)
