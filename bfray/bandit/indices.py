"""UCB1's index, mean + √(2 ln t / N), over a whole batch.

Giving a batch to the top index would not be UCB1, whose indices fall as it pulls. So the means
are held, the counts grow, and the pulls bring the top indices down to one level λ.
"""

import math

import numpy as np

from bfray.bandit.seen import Seen
from bfray.bandit.sharing import TIE
from bfray.common.arrays import Booleans, Floats


def index_terms(seen: Seen) -> tuple[Floats, Floats, float]:
    """Means, counts and 2 ln t. An arm with no reward yet is average, and counts its pulls."""
    rewards = seen.counts.sum()
    average = (seen.totals.sum() + 0.5) / (rewards + 1)
    means, counts = np.empty(len(seen.counts)), seen.counts.copy()
    for i in range(len(counts)):
        if counts[i] > 0:
            means[i] = seen.totals[i] / counts[i]
        else:
            means[i], counts[i] = average, seen.pulls[i]
    return means, counts, 2 * math.log(max(rewards + seen.owed.sum() + seen.free - 1, 2.0))


def level(means: Floats, counts: Floats, present: Booleans, scale: float, rounds: int) -> Floats:
    """The shares of `rounds` that give each arm max(0, scale / (λ − mean)² − N) pulls."""
    pulls, height = np.zeros(len(means)), -1.0
    for i in range(len(means) if rounds > 1 else 0):
        if present[i]:
            height = max(height, means[i] + math.sqrt(scale / (counts[i] + rounds)))
    # One arm could take them all at this height, and Newton's method rises from it to λ.
    total = 0.0
    for _ in range(100 if height > 0 else 0):
        total = slope = 0.0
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
    indices = (means + np.sqrt(scale / (counts + 1e-30))) * present
    is_top: Floats = ((indices >= indices.max() - TIE) & present) * 1.0
    return is_top / max(float(is_top.sum()), 1.0)
