"""The shipped experiments from other papers, each against a plain loop that shares no code."""

import numpy as np
import pytest

from bfray.sweep.spec.templates import shipped_sweeps
from tests.helpers import run_inline


def shipped(name, *overrides):
    return run_inline(shipped_sweeps()[name], overrides=overrides)


def assert_same_mean(own, other):
    """Within four standard errors, which must be small enough for that to mean something."""
    own, other = np.asarray(own), np.asarray(other)
    error = np.sqrt(own.var(ddof=1) / len(own) + other.var(ddof=1) / len(other))
    assert abs(own.mean() - other.mean()) <= 4 * error + 1e-9
    assert error <= 0.08 * abs(other.mean()) + 1e-4


def test_several_plays_are_shared_by_merit():
    means = np.array([0.3, 0.5, 0.7, 0.9, 0.8, 0.6, 0.4])
    merits = 1 + 2 * means**4
    fair = 3 * merits / merits.sum()
    assert fair == pytest.approx([0.303, 0.335, 0.441, 0.689, 0.542, 0.375, 0.313], abs=1e-3)
    rng, counts, totals = np.random.default_rng(0), np.zeros(7), np.zeros(7)
    for _ in range(20_000):  # Systematic sampling plays each arm with just its chance.
        merits = 1 + 2 * ((totals + 1) / (counts + 2)) ** 4
        played = np.searchsorted(3 * merits.cumsum() / merits.sum(), rng.random() + np.arange(3))
        counts[played] += 1
        totals[played] += rng.random(3) < means[played]
    learner, oracle = shipped("plays", "seeds=1").arms["pulls"].to_numpy().reshape(2, 7) / 20_000
    assert oracle == pytest.approx(fair, abs=2e-4)
    assert learner == pytest.approx(counts / 20_000, abs=0.02)


def queues_by_hand(eta, horizon, seeds):
    means, guarantees = np.array([0.4, 0.5, 0.7]), np.array([0.5, 0.6, 0.4])
    rng = np.random.default_rng(0)
    queue, counts, totals = np.zeros((3, seeds, 3))
    for t in range(horizon):
        draws = rng.random((seeds, 3)) - [0.1, 0.2, 0.3]
        awake = (draws >= 0) | (draws == draws.max(axis=1, keepdims=True))
        tried = np.maximum(counts, 1e-9)
        upper = np.minimum(totals / tried + np.sqrt(1.5 * np.log(t + 2) / tried), 1)
        order = np.argsort(-np.where(awake, queue + eta * upper, -1), axis=1, kind="stable")
        played = awake & (order[:, 2:] != np.arange(3))
        counts += played
        totals += played & (rng.random((seeds, 3)) < means)
        queue = np.maximum(queue + guarantees - played, 0)
    return counts @ means, np.maximum(guarantees - counts / horizon, 0).max(axis=1)


def test_virtual_queues_meet_their_guarantees_later_and_earn_more_as_eta_grows():
    runs = shipped("queues", "horizon=3000", "seeds=30", "policy_params.eta=[1, 1000]").runs
    patient, greedy = runs.partition_by("config_id")
    for own, eta in (patient, 1), (greedy, 1000):
        reward, shortfall = queues_by_hand(eta, 3000, 60)
        assert_same_mean(own["expected_reward"], reward)
        assert_same_mean(own["shortfall"], shortfall)
    assert patient["shortfall"].max() < 0.002 < greedy["shortfall"].mean()
    assert greedy["expected_reward"].mean() > patient["expected_reward"].mean()


def revenues_by_hand(width, horizon, seeds):
    means, needs = np.array([0.335, 0.203, 0.241, 0.781, 0.617]), np.array([0.167, 0.067, 0, 0, 0])
    rng, (counts, totals), t = np.random.default_rng(0), np.zeros((2, seeds, 5)), 0
    while t < horizon:
        rounds = min(max(5, t // 100), horizon - t)
        tried = np.maximum(counts, 1)
        averages, doubt = np.where(counts > 0, totals / tried, 1), np.log(t + 2) / tried
        shares = needs / np.maximum(averages + np.sqrt(width * doubt), 0.01)
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        best = (averages + np.sqrt(1.5 * doubt)).argmax(axis=1)
        shares[np.arange(seeds), best] += np.maximum(1 - shares.sum(axis=1), 0)
        pulls = rng.multinomial(rounds, np.minimum(shares, 1))
        counts, totals, t = counts + pulls, totals + rng.binomial(pulls, means), t + rounds
    return totals[:, :2].T / horizon


def test_plain_averages_earn_the_guaranteed_revenue_and_upper_bounds_fall_short():
    plain, optimistic = shipped("revenue").runs.partition_by("config_id")
    for own, width, expected in (plain, 0, [0.167, 0.067]), (optimistic, 1.5, [0.151, 0.055]):
        first, second = revenues_by_hand(width, 100_000, 40)
        assert_same_mean(own["first_revenue"], first)
        assert_same_mean(own["second_revenue"], second)
        assert own.select("first_revenue", "second_revenue").mean().row(0) == pytest.approx(
            expected, abs=0.002
        )


def linear_unfairness_by_hand(seed, arms, horizon):
    rng = np.random.default_rng(seed)
    features = rng.dirichlet(np.ones(5), arms)
    means = features @ rng.random(5)
    fair = np.exp(4 * means) / np.exp(4 * means).sum()
    (counts, totals), t, unfairness = np.zeros((2, arms)), 0, 0.0
    while t < horizon:
        rounds = min(max(arms, t // 100), horizon - t)
        covariance = np.linalg.inv(np.eye(5) + 4 * features.T @ (features * counts[:, None]))
        draw = rng.multivariate_normal(covariance @ (4 * features.T @ totals), covariance)
        merits = np.exp(4 * np.clip(features @ draw, 0, 1))
        pulls = rng.multinomial(rounds, merits / merits.sum())
        unfairness += rounds * np.abs(merits / merits.sum() - fair).sum()
        totals = totals + pulls * means + 0.5 * np.sqrt(pulls) * rng.standard_normal(arms)
        counts, t = counts + pulls, t + rounds
    return unfairness


def test_features_cut_the_fairness_regret_of_many_arms_which_grows_as_a_root():
    results = shipped("features", "sizes=[[200]]", "horizon=50000")
    linear, blind = results.runs.partition_by("config_id")
    by_hand = [linear_unfairness_by_hand(seed, 200, 50_000) for seed in range(20)]
    assert_same_mean(linear["fairness_regret"], by_hand)
    assert linear["fairness_regret"].mean() < blind["fairness_regret"].mean() / 3
    assert results.summary["fairness_regret_exponent"][0] == pytest.approx(0.5, abs=0.1)


def classic_by_hand(policy, seeds=600):
    rng, rows = np.random.default_rng(0), np.arange(seeds)
    means, (counts, totals) = rng.random((seeds, 10)), np.zeros((2, seeds, 10))
    for t in range(1, 501):
        if policy == "ts":
            index = rng.beta(1 + totals, 1 + counts - totals)
        elif policy == "ucb1":
            index = totals / np.maximum(counts, 1) + np.sqrt(
                2 * np.log(t + 1e-9) / (counts + 1e-30)
            )
        else:
            index = rng.random((seeds, 10))
        arm = index.argmax(axis=1)
        counts[rows, arm] += 1
        totals[rows, arm] += rng.random(seeds) < means[rows, arm]
    return 500 * means.max(axis=1) - (counts * means).sum(axis=1)


def test_the_textbook_setting_has_the_textbook_regrets():
    runs = shipped("classic", "seeds=600").runs
    for policy, published in ("ucb1", 86.9), ("uniform", 204), ("ts", 23.5):
        own = runs.filter(policy=policy)["best_arm_regret"]
        assert_same_mean(own, classic_by_hand(policy))
        assert own.mean() == pytest.approx(published, rel=0.06)
