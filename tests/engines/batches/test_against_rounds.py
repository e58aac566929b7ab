"""The six policies that both engines play."""

from types import SimpleNamespace

import numpy as np
import pytest

from bfray.bandit.seen import Seen
from bfray.engines.functions import PolicyFunction
from bfray.engines.settings import ROUND_POLICIES
from tests.engines.helpers import drawn, finished, simulation

ENVIRONMENT = drawn((3, 5), (0.1, 0.9))
INTERVALS = [
    {},
    {"confidence": "kl", "merit": "power(2)"},
    {"confidence": "authors", "delta": 0.9},
    {"optimism": "exact", "merit": "exp(4)", "mean_range": [0.05, 0.95]},
]


def choice_after(run, owed=(0, 0), rng=None):
    """The function's choice from the kernel's counts, for one round."""
    arms, merit = run.learner.arms, run.learner.merit
    pulls, starts = arms["pulls"].astype(float), np.array([0, 3, 8])
    known = pulls, arms["total"].copy(), pulls, ENVIRONMENT.group_of_arm, np.ones(8, bool)
    seen = Seen(*known, run.round, rng, np.array(owed), 1 - sum(owed), starts, merit)
    return PolicyFunction(run.settings, merit).ask(seen)


def by_group(weights):
    return np.concatenate([weights[arms] / weights[arms].sum() for arms in ENVIRONMENT.slices])


def kernel_shares(run):
    """A recorded round leaves the next round's policy in `chance`."""
    return by_group(run.learner.arms["chance"])


@pytest.mark.parametrize("options", INTERVALS, ids=str)
@pytest.mark.parametrize("policy", ["bf-ucb", "mf"])
def test_the_same_shares_from_the_same_counts(policy, options):
    run = simulation(ENVIRONMENT, horizon=20_000, beta=0.2, policy=policy, refresh=0, **options)
    for _ in range(20):
        run.advance(1000)
        assert by_group(choice_after(run).weights) == pytest.approx(kernel_shares(run), abs=1e-7)


@pytest.mark.parametrize("options", INTERVALS, ids=str)
def test_the_same_group_for_a_free_round(options):
    run = simulation(ENVIRONMENT, 2, horizon=3000, refresh=0, **options)
    run.advance(1000)
    while not run.is_finished:
        free = choice_after(run).free
        assert free[ENVIRONMENT.group_of_arm[int(run.advance(1, traced=True)[0, 0])]] == 1
        run.advance(9)


@pytest.mark.parametrize("policy", ["bf-ts", "mf-ts"])
def test_the_same_shares_from_the_same_posterior_draw(policy):
    run = simulation(ENVIRONMENT, horizon=2000, beta=0.2, policy=policy, merit="exp(3)")
    arms = run.learner.arms

    def kernels_draw(a, b):
        assert np.array_equal([a, b], [1 + arms["total"], 1 + arms["pulls"] - arms["total"]])
        return arms["estimate"].copy()

    for _ in range(10):
        run.advance(200)
        weights = choice_after(run, rng=SimpleNamespace(beta=kernels_draw)).weights
        assert by_group(weights) == pytest.approx(kernel_shares(run))


@pytest.mark.parametrize("policy", ["ucb1", "gef"])
def test_the_same_top_index(policy):
    run = simulation(ENVIRONMENT, horizon=1500, beta=0.25, policy=policy)
    run.advance(50)
    while not run.is_finished:
        pulls = np.add.reduceat(run.learner.arms["pulls"], [0, 3])
        owed = (pulls < 0.25 * run.round) * (policy == "gef")
        weights = choice_after(run, owed.astype(int)).weights
        assert weights[int(run.advance(1, traced=True)[0, 0])] > 0
        assert np.count_nonzero(weights) <= 3


@pytest.mark.parametrize("policy", ROUND_POLICIES)
def test_batches_give_about_the_same_figures(policy):
    def figures(batch):
        settings = {"horizon": 10**6, "beta": 0.2, "policy": policy, "batch": batch}
        records = [finished(drawn((10, 20), (0.5, 1)), seed, **settings) for seed in range(24)]
        names = "expected_reward", "fairness_regret"
        return [np.mean([record.curves[name][-1] for record in records]) for name in names]

    reward, fairness_regret = np.divide(figures("1%"), figures(None))
    assert reward == pytest.approx(1, abs=0.001)
    assert fairness_regret == pytest.approx(1, abs=0.05)
