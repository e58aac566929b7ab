"""Pages of 10 from 60 sellers: bfray beside FairCo and DetConstSort, on the same work."""

import time
from contextlib import suppress

import numpy as np
import pandas as pd
from FairRankTune.Rankers import DETCONSTSORT

from bfray import Allocator, InputError, NobodyFree
from tests.benchmarks.common import row, table
from tests.benchmarks.live import groups_of, microseconds

ATTENTION = 1 / np.log2(np.arange(10) + 2)
GROUP = np.repeat([0, 1], [10, 50])
GROUP_OF = dict(enumerate(GROUP.tolist()))
BETA, PAGES, SEEDS = 0.3, 3000, 5


class Bfray:
    def __init__(self, seed, arms=60):
        self.allocator = Allocator(groups_of(arms), "bf-eb", BETA, slots=ATTENTION, seed=seed)

    def page(self):
        self.decisions = self.allocator.select_page()
        return [int(decision.arm) for decision in self.decisions]

    def learn(self, _page, clicks):
        for decision, click in zip(self.decisions, clicks, strict=True):
            self.allocator.update(decision, click)


class FairCo:
    """FairCo(Exp) of Morik, Singh, Hong and Joachims (SIGIR 2020), with their λ of 0.01.

    An item scores its estimated relevance, plus λ times how far its group's exposure for each unit
    of merit is behind that of the best-served group. Relevance is the mean of clicks over
    attention. The paper shows every item on every page. Here most are not shown, so the mean is
    over an item's own showings, and starts from one imagined click.
    """

    def __init__(self, _seed):
        self.weighted_clicks, self.showings = np.ones(len(GROUP)), np.ones(len(GROUP))
        self.exposure, self.sizes = np.zeros(2), np.bincount(GROUP)

    def page(self):
        relevance = self.weighted_clicks / self.showings
        served = self.exposure / np.bincount(GROUP, relevance)
        return np.argsort(-relevance - 0.01 * (served.max() - served)[GROUP])[: len(ATTENTION)]

    def learn(self, page, clicks):
        self.weighted_clicks[page] += clicks / ATTENTION
        self.showings[page] += 1
        self.exposure += np.bincount(GROUP[page], ATTENTION, 2)


class DetConstSort(FairCo):
    """It does not learn, so it reranks FairCo's estimates, with β for the small group."""

    def page(self):
        relevance = self.weighted_clicks / self.showings
        order = np.argsort(-relevance)
        frames = pd.DataFrame(order), pd.DataFrame(relevance[order])
        shares = {0: BETA, 1: 1 - BETA}
        ranked = DETCONSTSORT(frames[0], GROUP_OF, frames[1], shares, len(ATTENTION))[0]
        return ranked[0].to_numpy()[: len(ATTENTION)]


def play(kind, seed):
    """µs to choose and to learn, reward a page, each group's worst shortfall, and `share_error`."""
    rng, ranker = np.random.default_rng(seed), kind(seed)
    means = np.append(rng.uniform(0.05, 0.25, 10), rng.uniform(0.1, 0.4, 50))
    exposure, worst, seconds, reward = np.zeros(len(means)), np.zeros(2), np.zeros(2), 0.0
    for t in range(1, PAGES + 1):
        started = time.thread_time()
        page = ranker.page()
        seconds[0] += time.thread_time() - started
        clicks = (1.0 * (rng.random(len(page)) < means[page] * ATTENTION)).tolist()
        started = time.thread_time()
        ranker.learn(page, clicks)
        seconds[1] += time.thread_time() - started
        exposure[page] += ATTENTION
        reward += means[page] @ ATTENTION
        worst = np.maximum(worst, BETA * t * ATTENTION.sum() - np.bincount(GROUP, exposure))
    fair = means * (np.bincount(GROUP, exposure) / np.bincount(GROUP, means))[GROUP]
    error = np.abs(exposure - fair).sum() / (2 * exposure.sum())
    return *(seconds / PAGES * 1e6), reward / PAGES, *worst, error


def served(ranker):
    clicks = [0.0, 1.0] * 5
    return lambda: ranker.learn(ranker.page(), clicks)


def worst_errors(case, pages=600):
    """In top slots: a group short of its floor, and an arm from the sum of its fair exposures.

    The shares are drawn afresh for each plan, and every other case has random offers.
    """
    rng = np.random.default_rng(case)
    sizes, steep = rng.choice([1, 2, 3, 5, 12, 30], rng.integers(2, 6)), rng.choice([1, 4, 12])
    count = rng.choice([2, 3, 5, 10, 20])
    slots = 1 / np.log2(np.arange(count) + 2) if case % 3 else rng.uniform(0.1, 1, count) ** 2
    groups = {f"g{g}": list(map(str, range(size))) for g, size in enumerate(sizes)}
    percents, batch = (
        (100 * rng.dirichlet(np.ones(len(sizes) + 1))[1:]).astype(int),
        rng.choice([1, 7, 300]),
    )

    def fickle(seen):
        return rng.random(len(seen.group)) ** steep + 1e-9, rng.random(len(sizes)) ** 20

    allocator, worst = None, np.zeros(2)
    while allocator is None:
        with suppress(InputError):
            allocator = Allocator(
                groups, fickle, percents / 100, slots=slots, batch=batch, seed=case
            )
        percents = percents * 4 // 5
    schedule = allocator._dispatcher.arrays.schedule  # No table shows the fair exposures.
    for _ in range(pages):
        offer = {
            g: [a for a in arms if case % 2 or rng.random() < 0.6] for g, arms in groups.items()
        }
        with suppress(NobodyFree):
            allocator.select_page(offer)
        clocks = schedule.groups["clock"][schedule.arms["group"]]
        short = schedule.groups["due"] - schedule.groups["exposure"]
        errors = short.max(), np.abs(schedule.credits + schedule.arms["rate"] * clocks).max()
        worst = np.maximum(worst, errors)
    return worst / max(slots)


def main():
    side_by_side()
    group, arm = np.max([worst_errors(case) for case in range(300)], axis=0)
    print(f"In 300 random shops, a group was at most {group:.2f} short, and an arm {arm:.2f} off.")


def side_by_side():
    kinds = {"bfray, `bf-eb`": Bfray, "FairCo": FairCo, "DetConstSort": DetConstSort}
    Bfray(0).page()
    results = np.mean([[play(kind, seed) for kind in kinds.values()] for seed in range(SEEDS)], 0)
    shortfalls = "small group's worst shortfall", "large group's"
    table("", "µs a page", "µs to learn", "reward a page", *shortfalls, "`share_error`")
    for name, (choosing, learning, reward, small, large, error) in zip(kinds, results, strict=True):
        row(
            name,
            f"{choosing:.0f}",
            f"{learning:.0f}",
            f"{reward:.2f}",
            f"{small:,.1f}",
            f"{large:,.1f}",
            f"{error:.3f}",
        )
    print(f"\nbfray's page takes {results[0, 0] / results[2, 0]:.2f} times DetConstSort's.")
    costs = microseconds({arms: (served(Bfray(0, arms)), 20_000) for arms in (60, 100_000)})
    ratio = costs[100_000] / costs[60]
    print(f"With its updates, one from 100,000 takes {ratio:.1f} times one from 60.")
