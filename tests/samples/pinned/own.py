import bfray


def smoothed(seen, prior=1.0):
    return bfray.by_merit(seen, (seen.totals + prior) / (seen.counts + 2 * prior))


def above(mean, bar=0.5):
    return max(mean - bar, 0.0) + 0.01


class RoundRobin:
    floors = True

    def __init__(self, problem):
        pass

    def select(self, t, arms):
        return arms[t % len(arms)]

    def update(self, arm, reward):
        pass
