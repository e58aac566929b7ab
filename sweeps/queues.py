import numpy as np

import bfray


@bfray.compiled
@bfray.remembers(queue="arms", served="arms")
def virtual_queues(seen, queue, served, guarantees, eta=10.0, plays=2):
    """Play the arms whose queue, plus eta times their upper bound, is largest.

    Each arm is a group of its own. Its queue grows by its guarantee in every round, and falls by 1
    when it is played.
    """
    if seen.t > 0:
        queue[:] = np.maximum(queue + np.asarray(guarantees) - (seen.pulls - served), 0)
    served[:] = seen.pulls
    counts = np.maximum(seen.counts, 1e-9)
    upper = np.minimum(seen.totals / counts + np.sqrt(1.5 * np.log(seen.t + 2) / counts), 1)
    claims = np.where(seen.present, queue + eta * upper, -1)
    chosen = np.zeros(len(claims))
    for _ in range(plays):
        best = claims.argmax()
        chosen[best] = 1
        claims[best] = -2
    return bfray.Choice(np.ones(len(chosen)), chosen)


def shortfall(run, guarantees):
    """Say how far the worst-served arm is below its guaranteed share of the rounds."""
    return np.maximum(guarantees - run.pulls / run.t, 0).max()
