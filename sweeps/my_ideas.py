import bfray


def smoothed(seen: bfray.Seen, prior: float = 1.0) -> bfray.Choice:
    """Share each group by the merit of its arms' means, after some imagined wins and losses."""
    estimate = (seen.totals + prior) / (seen.counts + 2 * prior)
    return bfray.by_merit(seen, estimate)


def above(mean, bar=0.5):
    """Merit is how far a mean clears the bar, and never quite 0."""
    return max(mean - bar, 0.0) + 0.01
