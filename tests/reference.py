"""The policies as the paper prints them: plain NumPy, everything recomputed every round.

It shares no code with the kernel, which the tests hold to its decisions.
"""

import itertools
import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from scipy.special import rel_entr

TIE = 1e-13


def merit_function(name):
    family, _, argument = name.rstrip(")").partition("(")
    return {
        "linear": lambda x: x,
        "constant": np.ones_like,
        "power": lambda x: (x / x.max()) ** float(argument),
        "exp": lambda x: np.exp(float(argument) * (x - x.max())),
        "affine": lambda x: float(argument) + x,
    }[family]


def policy_of(f, x):
    merits = f(x)
    return merits / merits.sum() if merits.sum() > 0 else np.full(len(x), 1 / len(x))


def value_of(f, x):
    return policy_of(f, x) @ x


def kl_end(mean, level, end):
    """By bisection between the mean and `end`, which is 0 or 1."""
    inside, outside = mean.copy(), np.full_like(mean, end)
    for _ in range(55):
        q = (inside + outside) / 2
        is_inside = rel_entr(mean, q) + rel_entr(1 - mean, 1 - q) <= level
        inside, outside = np.where(is_inside, q, inside), np.where(is_inside, outside, q)
    return inside


def interval(pulls, sums, count, delta, confidence, mean_range=(0, 1)):
    mean, log = sums / pulls, math.log(4 * count * len(pulls) / delta)
    if confidence == "kl":
        ends = kl_end(mean, log / pulls, 0.0), kl_end(mean, log / pulls, 1.0)
    else:
        if confidence == "authors":
            log = math.log(4 * count * len(pulls)) / delta
        radius = np.sqrt(2 * log / pulls)
        ends = mean - radius, mean + radius
    return [np.clip(end, *mean_range) for end in ends]


def best_corner(f, lower, upper):
    corners = (np.array(corner) for corner in itertools.product(*zip(lower, upper, strict=True)))
    return max(corners, key=lambda x: value_of(f, x))


def owed_group(beta, pulls, t, opening_rounds):
    """The group that must get round t, or None."""
    m = len(beta)
    if max(beta) <= Fraction(1, m):
        if t <= opening_rounds:
            return (t - 1) % m
        debts = [beta[g] * (t - 1) - pulls[g] for g in range(m)]
        return debts.index(max(debts)) if max(debts) > 0 else None
    behind = [g for g in range(m) if beta[g] * t > pulls[g]]
    return min(behind, key=lambda g: math.ceil((pulls[g] + 1) / beta[g]), default=None)


@dataclass
class Reference:
    """`bf-ucb`, `mf`, `ucb1` or `gef`."""

    sizes: tuple
    policy: str
    beta: tuple
    horizon: int
    merit: str = "linear"
    delta: float = 0.01
    confidence: str = "paper"
    optimism: str = "upper"
    refresh: float = 0.0
    mean_range: tuple = (0, 1)
    kept: dict = field(default_factory=dict)

    def __post_init__(self):
        self.has_floors = self.policy in ("bf-ucb", "gef")
        self.pulls, self.sums = np.zeros(sum(self.sizes)), np.zeros(sum(self.sizes))
        every_arm = np.arange(sum(self.sizes))
        self.groups = np.split(every_arm, np.cumsum(self.sizes)[:-1] if self.has_floors else [])
        self.f = merit_function(self.merit)
        self.t = 1

    def probabilities(self):
        """The chance of each arm in round t."""
        owed = self.owed()
        if owed is None:
            unopened = [g for g, arms in enumerate(self.groups) if self.pulls[arms].min() == 0]
            owed = unopened[0] if unopened else None
        chances = np.zeros(len(self.pulls))
        if owed is not None and self.pulls[self.groups[owed]].min() == 0:
            chances[self.groups[owed][self.pulls[self.groups[owed]].argmin()]] = 1
        elif self.policy in ("ucb1", "gef"):
            arms = np.arange(len(self.pulls)) if owed is None else self.groups[owed]
            indices = self.indices(arms)
            chances[arms[indices >= indices.max() - TIE]] = 1
        else:
            for g in self.best_groups() if owed is None else [owed]:
                chances[self.groups[g]] = policy_of(self.f, self.optimistic(g))
        return chances / chances.sum()

    def update(self, arm, reward):
        self.pulls[arm] += 1
        self.sums[arm] += reward
        self.t += 1
        for g, arms in enumerate(self.groups):
            if self.refresh and arm in arms and self.pulls[arms].min() > 0:
                self.optimistic(g)

    def owed(self):
        if not self.has_floors:
            return None
        pulls = [int(self.pulls[arms].sum()) for arms in self.groups]
        return owed_group(self.beta, pulls, self.t, len(self.sizes) * max(self.sizes))

    def indices(self, arms):
        pulls = self.pulls[arms]
        return self.sums[arms] / pulls + np.sqrt(2 * math.log(self.t - 1) / pulls)

    def best_groups(self):
        values = [value_of(self.f, self.optimistic(g)) for g in range(len(self.groups))]
        return [g for g, value in enumerate(values) if value >= max(values) - TIE]

    def optimistic(self, g):
        arms = self.groups[g]
        pulls = self.pulls[arms].sum()
        then, x = self.kept.get(g, (0, None))
        if x is None or pulls - then >= max(1, then * self.refresh):
            count = pulls if self.has_floors else self.horizon
            lower, upper = interval(
                self.pulls[arms],
                self.sums[arms],
                count,
                self.delta,
                self.confidence,
                self.mean_range,
            )
            x = best_corner(self.f, lower, upper) if self.optimism == "exact" else upper
            self.kept[g] = pulls, x
        return x
