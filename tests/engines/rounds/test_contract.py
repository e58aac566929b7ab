"""What every policy and variant of the round kernel must do."""

import numpy as np
import pytest
from scipy import stats

from bfray.engines.settings import ROUND_POLICIES
from tests.engines.helpers import bits, drawn, finished, given, numbers_of, simulation

VARIANTS = [{"policy": name} for name in ROUND_POLICIES] + [
    {"policy": name, **settings}
    for name, recipe in ROUND_POLICIES.items()
    for settings in {
        "confidence": [
            {"confidence": "kl"},
            {"optimism": "exact", "merit": "exp(4)"},
            {"confidence": "authors", "delta": 0.5},
            {"refresh": 0.01, "mean_range": [0.1, 0.95]},
        ],
        "mean_range": [{"refresh": 0.1, "mean_range": [0.1, 0.95]}],
    }.get(next(iter(recipe.parameters), None), [])
]


@pytest.fixture(params=VARIANTS, ids=str)
def variant(request):
    return request.param


@pytest.mark.parametrize("rewards", ["bernoulli", "beta"])
def test_the_same_bits_for_any_chunks_and_across_checkpoints(variant, rewards):
    environment = drawn((3, 5, 1), (0.3, 0.6), rewards=rewards, concentration=4.0)
    settings = {"horizon": 60_000, "beta": 0.1, **variant}
    run, rng = simulation(environment, **settings), np.random.default_rng(0)
    while not run.is_finished:
        run.advance(int(rng.integers(1, 2 + run.round)))
        saved, run = run.checkpoint(), simulation(environment, **settings)
        run.restore(saved)
    assert bits(run.record()) == bits(finished(environment, **settings))
    assert bits(run.record()) != bits(finished(environment, seed=1, **settings))


def test_the_books_balance(variant):
    record = finished(drawn((4, 7), (0.2, 0.9)), horizon=10**5, beta=[0.6, 0.1], **variant)
    parts = record.curves["regret_group"] + record.curves["regret_within"]
    assert record.curves["regret"] == pytest.approx(parts, abs=1e-8)
    assert np.array_equal(record.groups[0].sum(axis=1), record.t)
    assert record.arms[1].sum() == 10**5
    assert abs(record.curves["reward"][-1] - record.curves["expected_reward"][-1]) < 700
    assert np.all(np.diff(record.curves["fairness_regret"]) >= 0)
    if ROUND_POLICIES[variant["policy"]].floors:
        assert record.curves["min_floor_slack"].min() == 0


def test_it_learns(variant):
    environment = given([0.2, 0.5], [0.3, 0.6, 0.9])
    record = finished(environment, horizon=10**6, beta=0.2, **variant)
    recipe, (_, pulls, fair_shares) = ROUND_POLICIES[variant["policy"]], record.arms
    if recipe.one_arm:
        assert pulls[4] > 0.79e6
    else:
        assert pulls[2:] / pulls[2:].sum() == pytest.approx(fair_shares[2:], abs=0.03)
        assert record.groups[2, -1].max() < 0.08
    if recipe.floors:
        assert pulls[:2].sum() == pytest.approx(0.2e6, rel=0.01)


def test_identical_groups_get_equal_exposure_over_seeds(variant):
    environment = given([0.8, 0.7], [0.8, 0.7])
    runs = [finished(environment, seed, horizon=400, beta=0.1, **variant) for seed in range(150)]
    assert stats.ttest_1samp([run.groups[0, -1, 0] for run in runs], 200).pvalue > 1e-3


def test_means_of_zero_and_one_and_a_single_arm(variant):
    for environment in given([0.0, 0.0], [1.0]), given([0.4]):
        record = finished(environment, horizon=3000, beta=0.3, **variant)
        assert np.isfinite(numbers_of(record)).all()


def test_memory_does_not_grow_with_the_horizon(variant):
    def size(horizon):
        run = simulation(drawn((5, 10)), horizon=horizon, **variant)
        return sum(array.nbytes for array in run.checkpoint().values())

    assert size(10**12) < 1.1 * size(10**6)


@pytest.mark.parametrize("policy", ["bf-ucb", "bf-ts"])
def test_regret_grows_sublinearly(policy):
    environment = given([0.5, 0.8], [0.6, 0.7, 0.95])

    def regret(horizon):
        runs = [
            finished(environment, s, horizon=horizon, beta=0.2, policy=policy) for s in range(8)
        ]
        return np.mean([abs(run.curves["regret"][-1]) for run in runs])

    assert regret(2 * 10**6) < 100**0.75 * regret(2 * 10**4)


def test_an_unlucky_draw_does_not_shut_a_group_out():
    environment = given([0.6], [0.5])
    for seed in range(40):
        assert finished(environment, seed, horizon=50_000, policy="bf-ts").arms[1, 0] > 35_000


@pytest.mark.parametrize("refresh", [0, 0.005])
def test_thompson_draws_come_from_the_posterior(refresh):
    environment = given([0.3, 0.7], rewards="beta", concentration=2.0)
    run = simulation(environment, horizon=4000, policy="mf-ts", refresh=refresh)
    arms, quantiles = run.learner.arms, []
    run.advance(2)
    while not run.is_finished:
        version = run.learner.groups["version"][0]
        before = arms.copy()
        run.advance(1)
        if run.learner.groups["version"][0] > version:
            idle = arms[arms["pulls"] == before["pulls"]][0]
            law = stats.beta.cdf(
                idle["estimate"], 1 + idle["total"], 1 + idle["pulls"] - idle["total"]
            )
            quantiles.append(law)
    assert len(quantiles) > 500
    assert stats.kstest(quantiles, "uniform").pvalue > 1e-3


def test_policies_that_share_a_seed_face_the_same_means():
    means = [finished(drawn((2, 3)), 7, horizon=9, policy=name).arms[0] for name in ROUND_POLICIES]
    assert np.ptp(means, axis=0).max() == 0
    assert np.array_equal(drawn((4, 3)).means_for(7)[[0, 1, 4, 5, 6]], means[0])
