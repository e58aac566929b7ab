import numpy as np

import bfray


def smoothed(seen: bfray.Seen, prior: float = 1.0) -> bfray.Choice:
    """Share each group by the merit of its arms' means, after some imagined wins and losses."""
    estimate = (seen.totals + prior) / (seen.counts + 2 * prior)
    return bfray.by_merit(seen, estimate)


def above(mean, bar=0.5):
    """Merit is how far a mean clears the bar, and never quite 0."""
    return max(mean - bar, 0.0) + 0.01


class Smoothed:
    """Much the same as a class, which learns after every round and is far slower."""

    floors = True  # in a round that a group is owed, `arms` holds that group alone

    def __init__(self, problem, prior=1.0):
        self.problem = problem
        self.pulls = np.full(problem.n_arms, float(prior))
        self.totals = self.pulls.copy()

    def select(self, t, arms):
        means = (self.totals / self.pulls)[arms.start : arms.stop]
        return self.problem.merit(means)  # a weight for each arm; or return one arm

    def update(self, arm, reward):
        self.pulls[arm] += 1
        self.totals[arm] += reward
