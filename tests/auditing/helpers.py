"""Simulated logs, for the tests and for the benchmark's figures."""

from fractions import Fraction

import numpy as np

from bfray.auditing.arms import judge_arms
from bfray.auditing.groups import judge_groups
from bfray.auditing.log import AuditLog, RulesInForce
from bfray.bandit.merits import read_merit


def cases(groups, count, beta, ceiling=None, is_steady=False):
    """Each group's, from the group of each round."""
    names = tuple(map(str, range(count)))
    log = AuditLog("", names, names, np.arange(count), groups, groups * np.nan)
    rules = RulesInForce(
        None if beta is None else (Fraction(beta),) * count,
        ceiling and (Fraction(ceiling),) * count,
    )
    return judge_groups(log, [rules], is_steady)


def drought(rng, start):
    """A group with a share of 0.3 gets a quarter of its floor of 0.2 for 300 of 3,000 rounds."""
    shares = np.full(3000, 0.3)
    shares[start : start + 300] = 0.05
    return cases((rng.random(3000) > shares) * 1, 2, "1/5")[0]


def drawn_log(rng, shares, means, rounds):
    """The judgement of one group's arms, drawn in proportion to `shares`."""
    arms = rng.choice(len(means), rounds, p=shares / shares.sum())
    names, rewards = tuple(map(str, range(len(means)))), rng.binomial(1, means[arms]) * 1.0
    log = AuditLog("", ("a",), names, np.zeros(len(means), int), arms, rewards)
    return judge_arms(log, read_merit("linear"))


def unfair_verdicts(rng, factor, low=0.3, high=0.7):
    """Of 10 arms over 3,000 rounds, of which the first gets `factor` times its fair share."""
    means = rng.uniform(low, high, 10)
    first = factor * means[0] / means.sum()
    shares = np.append(first, (1 - first) * means[1:] / means[1:].sum())
    return drawn_log(rng, shares, means, 3000).arms["verdict"]
