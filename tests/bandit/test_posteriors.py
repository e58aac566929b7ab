import numpy as np
import pytest
from scipy import stats

from bfray.bandit.best_arm import chances_of_best
from bfray.bandit.indices import level
from bfray.bandit.merits import read_merit
from bfray.bandit.posteriors import expected_merits, pooled_posterior
from bfray.bandit.seen import Seen


def one_group(counts, totals, merit="linear"):
    counts, totals, size = np.array(counts, float), np.array(totals, float), len(counts)
    arms = counts, totals, counts, np.zeros(size, int), np.ones(size, bool)
    return Seen(*arms, 0, None, np.zeros(1, int), 1, np.array([0, size]), read_merit(merit))


@pytest.mark.parametrize(
    ("a", "b"),
    [
        ([1, 1, 1], [1, 1, 1]),
        ([2, 1, 5, 1], [1, 2, 3, 9]),
        ([90_000, 880, 85, 1], [10_000, 120, 15, 1]),
        ([200, 25, 3], [10_000, 1500, 400]),
        ([9e10, 9e10 + 1e5], [1e10, 1e10 - 1e5]),
        (np.linspace(50, 70, 200), np.linspace(50, 30, 200)),
    ],
)
def test_chances_of_being_best_match_draws(a, b):
    a, b = np.array(a, float), np.array(b, float)
    winners = np.random.default_rng(0).beta(a, b, (10**7 // len(a) // 4, len(a))).argmax(axis=1)
    drawn = np.bincount(winners, minlength=len(a)) / len(winners)
    chances = chances_of_best(a, b, np.ones(len(a), bool))
    assert chances == pytest.approx(drawn, rel=0.05, abs=0.004)
    assert chances.sum() == pytest.approx(1, abs=0.001)


def test_a_small_chance_of_being_best_is_kept():
    chances = chances_of_best(np.array([9e6, 150]), np.array([1e6, 50]), np.ones(2, bool))
    assert chances[1] == pytest.approx(stats.beta.sf(0.9, 150, 50), rel=0.3)


@pytest.mark.parametrize("merit", ["linear", "affine(0.3)", "power(4)", "exp(4)", "exp(20)"])
def test_expected_merits_match_integration(merit):
    seen = one_group([0, 3, 40, 5000, 10**9], [0, 0, 35, 2000, 6 * 10**8], merit)
    a, b = pooled_posterior(seen)
    spots = (np.arange(20_000) + 0.5) / 20_000
    exact = seen.merit(stats.beta.ppf(spots[:, None], a, b)).mean(axis=0)
    merits = expected_merits(seen, a, b)
    assert merits / merits.sum() == pytest.approx(exact / exact.sum(), rel=0.03, abs=1e-3)


def test_an_untried_arm_starts_as_average_for_its_group():
    a, b = pooled_posterior(one_group([0, 998], [0, 19]))
    assert (a[0] / (a[0] + b[0]), a[0] + b[0]) == pytest.approx((0.02, 50))


def test_levelled_indices_are_what_single_pulls_reach():
    means, counts = np.array([0.5, 0.6, 0.62, 0.1]), np.array([300.0, 900, 4000, 500])
    grown = counts.copy()
    for _ in range(5000):
        grown[(means + np.sqrt(20 / grown)).argmax()] += 1
    shares = level(means, counts, np.ones(4, bool), 20.0, 5000)
    assert shares * 5000 == pytest.approx(grown - counts, abs=4)
