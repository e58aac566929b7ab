"""Thompson sampling: Thompson, "On the Likelihood that One Unknown Probability Exceeds Another
in View of the Evidence of Two Samples", Biometrika, 1933.
"""

from bfray.bandit.best_arm import chances_of_best
from bfray.bandit.posteriors import flat_posterior
from bfray.bandit.seen import Choice, Seen
from bfray.bandit.sharing import across_groups


def ts(seen: Seen) -> Choice:
    # A new draw in every round pulls each arm with its chance of being the best.
    a, b = flat_posterior(seen)
    return across_groups(seen, chances_of_best(a, b, seen.present))
