import numpy as np


class Smoothed:
    """Shares a group by the merit of each arm's mean, after `prior` imagined successes."""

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


def above(mean, bar=0.5):
    """Merit is how far a mean clears the bar, and never quite 0."""
    return max(mean - bar, 0.0) + 0.01
