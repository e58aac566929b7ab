"""The intervals cover, fair logs are not accused, and unfair ones are."""

import numpy as np
import polars as pl
import pytest

import bfray
from bfray.auditing.arms import judge_arms
from bfray.auditing.log import AuditLog
from bfray.bandit.merits import policy_of, read_merit
from tests.auditing.helpers import drawn_log, unfair_verdicts
from tests.engines.helpers import drawn, simulation

ACCUSED = ["too few", "too many"]
SIZES = (3, 7)
GROUPS = np.repeat([0, 1], SIZES)


def judged(arms, rewards, merit="linear"):
    names = tuple(map(str, range(len(GROUPS))))
    return judge_arms(
        AuditLog("", ("a", "b"), names, GROUPS, arms, rewards), read_merit(merit)
    ).arms


def fair_shares(means, merit="linear"):
    return np.concatenate([policy_of(read_merit(merit)(means[g == GROUPS])) for g in (0, 1)])


def covers(table, truth):
    low, high = (table[f"fair_share_{end}"].to_numpy() for end in ("low", "high"))
    return (low <= truth) & (truth <= high)


def played(policy, seed, ends, rounds):
    environment = drawn(SIZES, ends)
    run = simulation(environment, seed, policy=policy, beta=0.3, horizon=rounds)
    arms, rewards = run.advance(rounds, traced=True).T
    return judged(arms.astype(int), rewards), fair_shares(environment.means_for(seed))


@pytest.mark.parametrize(
    ("ends", "rounds", "merit", "is_binary"),
    [
        ((0.05, 0.9), 100, "linear", True),
        ((0.05, 0.9), 5000, "linear", True),
        ((0.05, 0.9), 5000, "linear", False),
        ((0.002, 0.02), 20_000, "linear", True),
        ((0.05, 0.9), 2000, "exp(8)", True),
        ((0.05, 0.9), 2000, "power(3)", True),
    ],
)
def test_the_fair_policys_log_is_covered_and_not_accused(ends, rounds, merit, is_binary):
    rng, covered, accused = np.random.default_rng(0), [], 0
    for _ in range(100):
        means = rng.uniform(*ends, len(GROUPS))
        truth = fair_shares(means, merit)
        arms = rng.choice(len(means), rounds, p=truth / 2)
        mean = means[arms]
        rewards = rng.binomial(1, mean) * 1.0 if is_binary else rng.beta(mean, 1 - mean)
        table = judged(arms, rewards, merit)
        covered.append(covers(table, truth))
        accused += table["verdict"].is_in(ACCUSED).any()
    assert np.mean(covered) >= 0.94
    assert accused <= 5


@pytest.mark.parametrize(
    ("policy", "ends", "rounds"),
    [
        ("bf-ts", (0.05, 0.9), 20_000),
        ("bf-ucb", (0.05, 0.9), 2000),
        ("bf-ucb", (0.05, 0.9), 100_000),
        ("bf-ucb", (0.002, 0.02), 100_000),
        ("gef", (0.05, 0.9), 20_000),
    ],
)
def test_a_learners_log_is_covered_and_only_a_greedy_one_is_accused(policy, ends, rounds):
    logs = [played(policy, seed, ends, rounds) for seed in range(50)]
    assert np.mean([covers(table, truth) for table, truth in logs]) >= 0.94
    accused = sum(table["verdict"].is_in(ACCUSED).any() for table, _ in logs)
    assert accused >= 48 if policy == "gef" else accused == 0


def test_equal_shares_pass_for_exploring_only_in_a_short_log():
    rng, means = np.random.default_rng(0), np.array([0.1, 0.5, 0.9])
    for rounds, verdict in (900, "exploring"), (30_000, "too many"):
        arms = np.arange(rounds) % 3
        assert judged(arms, rng.binomial(1, means[arms]) * 1.0)["verdict"][0] == verdict


def test_an_interval_is_about_as_wide_as_the_normal_theory_says():
    rewards = np.tile([0.0, 1.0], 15_000)
    table = judged(np.repeat([0, 1, 2], 10_000), rewards).head(3)
    # Of x / (x + y + z) at 1/2 each, the slopes are 4/9, −2/9 and −2/9, and each error is 1/200.
    half = 1.96 * np.sqrt(16 + 4 + 4) / 9 / 200
    assert table["fair_share_low"][0] == pytest.approx(1 / 3 - half, abs=half / 20)
    assert table["fair_share_high"][0] == pytest.approx(1 / 3 + half, abs=half / 20)
    assert table["verdict"].to_list() == ["fair"] * 3


@pytest.mark.parametrize(("rate", "tries"), [(2, 1), (2, 9), (100, 60)])
def test_an_arm_that_was_hardly_tried_is_unknown(rate, tries):
    arms = ["old"] * 10_000 + ["new"] * tries
    rewards = [int(t % rate == 0) for t in range(10_000)] + [0] * tries
    table = bfray.audit(pl.DataFrame({"group": "g", "arm": arms, "reward": rewards})).arms
    new = table.row(1, named=True)
    assert (new["fair_share"], new["verdict"]) == (None, "unknown")
    assert new["fair_share_low"] == 0
    assert new["fair_share_high"] > 1 / 3
    assert table["verdict"][0] not in ACCUSED


@pytest.mark.parametrize("merit", ["exp(1e9)", "power(1e9)", "constant", "affine(1e9)"])
def test_extreme_merits_give_numbers(merit):
    rng = np.random.default_rng(0)
    table = judged(rng.integers(0, 10, 1000), rng.integers(0, 2, 1000) * 1.0, merit)
    assert covers(table, table["fair_share"].to_numpy()).all()
    assert table["fair_share"].sum() == pytest.approx(2)


@pytest.mark.parametrize(("factor", "verdict"), [(1.6, "too many"), (0.55, "too few")])
def test_an_unfairly_treated_arm_is_found_in_nine_logs_of_ten(factor, verdict):
    rng = np.random.default_rng(0)
    found = [unfair_verdicts(rng, factor)[0] for _ in range(400)]
    assert found.count(verdict) >= 360
    assert "unknown" not in found


def test_at_click_rates_the_group_is_judged_as_a_whole():
    rng, fair, skewed = np.random.default_rng(0), [], []
    for _ in range(60):
        means = rng.uniform(0.002, 0.02, 1000)
        fair.append(drawn_log(rng, means, means, 30_000).groups["merit_verdict"][0])
        judgement = drawn_log(rng, rng.exponential(size=1000), means, 30_000)
        skewed.append(judgement.groups["merit_verdict"][0])
        assert (judgement.arms["verdict"] == "unknown").mean() > 0.99
    assert min(fair.count("near"), skewed.count("far")) >= 57
