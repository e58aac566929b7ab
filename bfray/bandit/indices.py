"""UCB1's index, mean + √(2 ln t / N), over a whole batch.

Giving a batch to the top index would not be UCB1, whose indices fall as it pulls. So the means
are held, the counts grow, and the pulls bring the top indices down to one level λ.
"""

import math

import numpy as np

from bfray.bandit.seen import Seen
from bfray.bandit.sharing import TIE
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.common.arrays import Booleans, Floats

_MOST_STEPS = 100


def index_terms(seen: Seen) -> tuple[Floats, Floats, float]:
    """Return the means, counts and 2 ln t. An arm with no reward is average, and counts pulls."""
    rewards = seen.counts.sum()
    average = (seen.totals.sum() + 0.5) / (rewards + 1)
    means = np.empty(len(seen.counts))
    counts = seen.counts.copy()
    for i in range(len(counts)):
        if counts[i] > 0:
            means[i] = seen.totals[i] / counts[i]
        else:
            means[i] = average
            counts[i] = seen.pulls[i]
    return means, counts, 2 * math.log(max(rewards + seen.owed.sum() + seen.free - 1, 2.0))


def candidates(seen: Seen) -> Booleans:
    """Return the arms that are present, without those of weight 0 whose group has another.

    Such an arm is never tried, so it would look the most promising for good.
    """
    chosen: Booleans = seen.present & (seen.weights > LEAST_WEIGHT)
    for g in range(len(seen.owed)):
        arms = range(seen.starts[g], seen.starts[g + 1])
        has_candidate = False
        for i in arms:
            has_candidate |= chosen[i]
        if not has_candidate:
            for i in arms:
                chosen[i] = seen.present[i]
    return chosen


def level(means: Floats, counts: Floats, present: Booleans, scale: float, rounds: int) -> Floats:
    """Return the shares of `rounds` that give each arm max(0, scale / (λ − mean)² − N) pulls."""
    if rounds <= 1:
        return _top_indices(means, counts, present, scale)
    # One arm could take them all at this height, and Newton's method rises from it to λ.
    height = -math.inf
    for i in range(len(means)):
        if present[i]:
            height = max(height, means[i] + math.sqrt(scale / (counts[i] + rounds)))
    pulls = np.zeros(len(means))
    total = 0.0
    for _ in range(_MOST_STEPS):
        total = 0.0
        slope = 0.0
        for i in range(len(means)):
            inverse = 1 / (height - means[i]) if present[i] else 0.0
            wanted = scale * inverse * inverse
            pulls[i] = max(wanted - counts[i], 0.0)
            total += pulls[i]
            slope += 2 * wanted * inverse if wanted > counts[i] else 0.0
        if total < rounds * 1.001:
            break
        height += (total - rounds) / slope
    return pulls / total if total > 0 else _top_indices(means, counts, present, scale)


def _top_indices(means: Floats, counts: Floats, present: Booleans, scale: float) -> Floats:
    """Share equally among the arms with the highest index, which may be below 0."""
    indices = means + np.sqrt(scale / (counts + 1e-30))
    top = -math.inf
    for i in range(len(indices)):
        if present[i]:
            top = max(top, indices[i])
    shares = np.zeros(len(indices))
    for i in range(len(indices)):
        shares[i] = present[i] and indices[i] >= top - TIE
    return shares / max(float(shares.sum()), 1.0)
