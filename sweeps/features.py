import numpy as np

import bfray


def linear(world, dimensions):
    """Draw the features and the hidden vector. Each arm's features add up to 1."""
    features = world.rng.dirichlet(np.ones(dimensions), len(world.group))
    return bfray.Arms(features @ world.rng.random(dimensions), features=features)


@bfray.remembers(gram=(5, 5), moment=5, counted="arms", earned="arms")
def linear_thompson(seen, gram, moment, counted, earned, noise=0.5):
    """Draw the hidden vector from its posterior, and share by the merit of the means it gives."""
    features = seen.features
    gram += features.T @ (features * (seen.counts - counted)[:, np.newaxis])
    moment += features.T @ (seen.totals - earned)
    counted[:] = seen.counts
    earned[:] = seen.totals
    precision = np.eye(len(moment)) + gram / noise**2
    centre = np.linalg.solve(precision, moment / noise**2)
    root = np.linalg.cholesky(precision)
    draw = centre + np.linalg.solve(root.T, seen.rng.standard_normal(len(moment)))
    return bfray.by_merit(seen, np.clip(features @ draw, 0, 1))
