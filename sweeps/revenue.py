import numpy as np

import bfray


def guaranteed(seen, needs, width):
    """Give each arm the share that earns what it needs, and the rest to the highest upper bound.

    A share is the need divided by the arm's estimated mean, which is its plain average if `width`
    is 0 and an upper bound otherwise.
    """
    counts = np.maximum(seen.counts, 1)
    means = np.where(seen.counts > 0, seen.totals / counts, 1)
    doubt = np.log(seen.t + 2) / counts
    shares = np.array(needs) / np.maximum(means + np.sqrt(width * doubt), 0.01)
    shares /= max(shares.sum(), 1)
    shares[np.argmax(means + np.sqrt(1.5 * doubt))] += max(1 - shares.sum(), 0)
    return bfray.Choice(shares, [1])


def first_revenue(run):
    return run.totals[0] / run.t


def second_revenue(run):
    return run.totals[1] / run.t
