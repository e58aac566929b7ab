"""The compiled path makes the plain reference's decisions."""

import numpy as np
import pytest

from tests.engines.helpers import drawn, given, reference_for, replay, simulation
from tests.reference import Reference, owed_group, policy_of, value_of

CLOSE = drawn((3, 4), (0.3, 0.6))
CLICKS = drawn((20, 30), (0.002, 0.02))
SPREAD = drawn((3, 4), (0.05, 0.9))
MANY = drawn((2, 1, 3, 2, 2), (0.3, 0.5))
CASES = {
    "paper": (drawn((5, 10)), {"beta": 0.2}),
    "near ties": (CLOSE, {"beta": 0.05}),
    "no floors": (CLOSE, {"beta": 0}),
    "clicks": (CLICKS, {"beta": [0.29, 0.07]}),
    "five groups": (MANY, {"beta": 0.1}),
    "deadlines": (drawn((4, 2, 3), (0.2, 0.5)), {"beta": ["1/12", "1/12", 0.75]}),
    "beta rewards": (drawn((3, 4), (0.3, 0.6), rewards="beta", concentration=3.0), {"beta": 0.1}),
}
VARIANTS = [
    {"merit": "exp(4)"},
    {"merit": "exp(40)"},
    {"merit": "exp(5000)"},
    {"merit": "power(3)"},
    {"merit": "power(0.5)"},
    {"merit": "affine(0.1)"},
    {"merit": "constant"},
    {"confidence": "authors", "delta": 0.3},
    {"mean_range": [0.5, 0.8]},
    {"refresh": 0.02},
    {"confidence": "kl"},
    {"optimism": "exact", "merit": "exp(4)"},
    {"optimism": "exact", "confidence": "kl", "mean_range": [0.05, 1], "refresh": 0.05},
]


def check(environment, rounds=6000, seed=1, kind=Reference, changes=None, **settings):
    run = simulation(environment, seed, horizon=rounds, **settings)
    replay(reference_for(run, kind, **(changes or {})), run.advance(rounds, traced=True))


@pytest.mark.parametrize("policy", ["bf-ucb", "mf", "ucb1", "gef"])
@pytest.mark.parametrize("case", CASES)
def test_the_papers_policies(policy, case):
    environment, settings = CASES[case]
    check(environment, policy=policy, **settings)


@pytest.mark.parametrize("policy", ["bf-ucb", "mf"])
@pytest.mark.parametrize("settings", VARIANTS, ids=str)
def test_other_merits_and_estimates(policy, settings):
    check(SPREAD, 4000, policy=policy, beta=0.1, **settings)


@pytest.mark.parametrize("policy", ["bf-ucb", "ucb1", "gef"])
def test_long_runs_where_the_caches_do_the_work(policy):
    check(given([0.5, 0.4, 0.45], [0.5, 0.4, 0.45]), 50_000, policy=policy, beta=0.1)


@pytest.mark.parametrize("policy", ["bf-ucb", "mf", "ucb1", "gef"])
@pytest.mark.parametrize("sizes", [(10, 50), (100, 500)])
def test_rounds_late_in_a_full_length_run(policy, sizes):
    run = simulation(drawn(sizes, (0.5, 1)), horizon=10**7, policy=policy, beta=0.4)
    run.advance(3_000_000)
    reference = reference_for(run)
    reference.pulls[:], reference.sums[:] = run.learner.arms["pulls"], run.learner.arms["total"]
    reference.t = run.round + 1
    replay(reference, run.advance(15_000, traced=True))


@pytest.mark.parametrize("policy", ["bf-ucb", "ucb1", "gef"])
def test_ties_are_broken_uniformly(policy):
    check(given([1.0] * 2, [1.0] * 7), policy=policy, beta=0.05)


@pytest.mark.parametrize("merit", ["linear", "exp(4)", "exp(60)", "power(3)", "power(0.3)"])
@pytest.mark.parametrize("mean_range", [[0, 1], [0.3, 0.6]])
def test_the_bounds_hold_the_value_and_every_merit_late_in_a_run(merit, mean_range):
    means = np.linspace(0.1, 0.62, 12)
    run = simulation(given(means, means), horizon=10**6, merit=merit, mean_range=mean_range)
    arms, groups, times_tracked = run.learner.arms, run.learner.groups, 0
    run.advance(50)
    for step in range(1200):
        run.advance(1 + step % 600)
        plain = reference_for(run)
        plain.pulls, plain.sums = arms["pulls"].astype(float), arms["total"]
        for g, members in enumerate(plain.groups):
            x = plain.optimistic(g)
            low, high = groups["value_low"][g], groups["value_high"][g]
            assert low - 1e-13 <= value_of(plain.f, x) <= high + 1e-13
            acceptance = plain.f(np.append(x, 1.0))[:-1] / arms["weight"][members]
            assert np.all(acceptance <= 1 + 1e-12)
            assert np.all(acceptance >= arms["sure"][members] / 2**20 - 1e-12)
        times_tracked += groups["tracked"].any()
    assert times_tracked > 100


class LateFloors(Reference):
    def owed(self):
        pulls = [int(self.pulls[arms].sum()) for arms in self.groups]
        return owed_group(self.beta, pulls, self.t + (self.t > 100), 8)


class WrongRound(Reference):
    def indices(self, arms):
        pulls = self.pulls[arms]
        return self.sums[arms] / pulls + np.sqrt(2 * np.log(self.t + 5) / pulls)


@pytest.mark.parametrize(
    ("policy", "wrong", "message"),
    [
        ("bf-ucb", {"kind": LateFloors}, "never pulls"),
        ("bf-ucb", {"changes": {"delta": 0.011}}, "never pulls"),
        ("ucb1", {"kind": WrongRound}, "never pulls"),
        ("mf", {"changes": {"merit": "power(1.6)"}}, "do not fit"),
    ],
)
def test_a_wrong_variant_fails_the_check(policy, wrong, message):
    environment = SPREAD if policy == "mf" else given([0.5, 0.3, 0.4], [0.5, 0.3, 0.4, 0.4])
    with pytest.raises(AssertionError, match=message):
        check(environment, 20_000, policy=policy, beta=0.45, **wrong)


@pytest.mark.parametrize(
    "settings",
    [
        {"policy": "bf-ucb"},
        {"policy": "bf-ucb", "merit": "exp(8)"},
        {"policy": "bf-ucb", "refresh": 0.01},
        {"policy": "mf"},
        {"policy": "gef"},
    ],
    ids=str,
)
def test_metrics_match_sums_over_every_round(settings):
    run = simulation(SPREAD, horizon=8000, beta=[0.45, 0.3], **settings)
    trace, record, plain = run.advance(8000, traced=True), run.record(), reference_for(run)
    means, slices, fairness = record.arms[0], SPREAD.slices, 0
    for arm, reward in trace:
        peers = slices[SPREAD.group_of_arm[int(arm)]]
        chances = plain.probabilities()[peers]
        if settings["policy"] == "gef":
            chances = 1.0 * (np.arange(7) == arm)[peers]
        fairness += np.abs(chances / chances.sum() - policy_of(plain.f, means[peers])).sum()
        plain.update(int(arm), reward)
    pulls = np.cumsum(SPREAD.group_of_arm[trace[:, 0].astype(int), None] == [0, 1], axis=0)
    floors = np.arange(1, 8001)[:, None] * [45, 30] // 100
    rows = record.t.astype(int) - 1
    slack = np.minimum.accumulate((pulls - floors).min(axis=1))
    assert record.curves["fairness_regret"][-1] == pytest.approx(fairness, rel=0.005)
    assert np.array_equal(record.curves["min_floor_slack"], slack[rows])
    assert np.array_equal(record.groups[:2], [pulls[rows], floors[rows]])
    assert np.array_equal(record.curves["reward"], trace[:, 1].cumsum()[rows])
    expected = means[trace[:, 0].astype(int)].cumsum()[rows]
    assert record.curves["expected_reward"] == pytest.approx(expected)
    for g, peers in enumerate(slices):
        if settings["policy"] == "gef":
            current = np.eye(SPREAD.sizes[g])[plain.indices(np.arange(7)[peers]).argmax()]
        else:
            x = plain.optimistic(g) if plain.has_floors else plain.optimistic(0)[peers]
            current = policy_of(plain.f, x)
        distance = np.abs(current - policy_of(plain.f, means[peers])).sum()
        assert record.groups[2, -1, g] == pytest.approx(distance)
