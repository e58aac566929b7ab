"""The statistics agree with SciPy's, and err no more often than they promise."""

import numpy as np
import pytest
from scipy import stats

from bfray.common.notation import rounded
from bfray.common.statistics import (
    Estimate,
    find_least,
    growth_exponent,
    growth_exponent_margin,
    holm,
)
from bfray.engines.record import recorded_rounds

TRIALS = 2000
MOST_ERRORS = stats.binom.ppf(0.99, TRIALS, 0.05)


def test_differences_are_paired_on_the_seeds_that_both_have():
    first, second = np.random.default_rng(0).normal(size=(2, 30))
    expected = stats.ttest_rel(first[5:20], second[5:20])
    first[:5] = second[20:] = np.nan
    estimate = Estimate.of_differences(first, second)
    assert estimate.seeds == 15
    assert estimate.p_values() == pytest.approx(expected.pvalue)
    assert estimate.interval(0.01)[1:] == pytest.approx(expected.confidence_interval(0.99))


def test_rounding_errors_and_single_seeds_show_no_difference():
    values = np.array([0.3, 0.6, 0.9])
    same = Estimate.of_differences(values * (1 + 1e-15), values)
    assert (same.mean, same.p_values()) == (0, 1)
    assert np.isnan(same.seeds_needed())
    assert np.isnan(Estimate.of_differences(values[:1], values[1:2]).p_values())


def test_holm_makes_a_false_claim_in_at_most_one_family_in_twenty():
    samples = np.random.default_rng(1).normal(size=(TRIALS, 12, 8))
    p_values = Estimate.of(samples).p_values()
    assert (p_values.min(axis=1) < 0.05).sum() > 5 * MOST_ERRORS
    assert 0.6 * MOST_ERRORS < sum(holm(family).min() < 0.05 for family in p_values) <= MOST_ERRORS


@pytest.mark.parametrize("rivals", [1, 7])
@pytest.mark.parametrize("draw", ["standard_normal", "standard_exponential"])
def test_equal_rivals_seldom_have_a_sole_winner(rivals, draw):
    trials = getattr(np.random.default_rng(2), draw)((TRIALS, rivals + 1, 10))
    winners = sum(not find_least(samples, 0.05 / rivals).is_tied.any() for samples in trials)
    assert winners <= MOST_ERRORS


def test_a_clear_winner_stands_alone_even_with_fewer_seeds():
    samples = np.random.default_rng(3).normal(size=(3, 64))
    samples[1, 16:] = np.nan
    samples[1] -= 0.3
    assert find_least(samples, 0.025).leader != 1
    samples[1] -= 5
    least = find_least(samples, 0.025)
    assert (least.leader, least.is_tied.any()) == (1, False)


@pytest.mark.parametrize("difference", [0.3, 1.0])
def test_the_seeds_needed_find_a_difference_four_times_in_five(difference):
    seen = Estimate(seeds=np.array(4), mean=np.array(difference), error=np.array(0.5))
    samples = np.random.default_rng(4).normal(difference, 1, (TRIALS, int(seen.seeds_needed(0.01))))
    assert 0.77 < (stats.ttest_1samp(samples, 0, axis=1).pvalue < 0.01).mean() < 0.87


def test_an_exponent_is_a_fit_that_is_even_in_log_t():
    def curve(t):
        return np.sqrt(t) + 300 * (t > 3000) * np.log(t / 3000)

    even = np.geomspace(1000, 10_000, 5000)
    expected = np.polyfit(np.log(even), np.log(curve(even)), 1)[0]
    t = recorded_rounds(10_000)
    assert growth_exponent(t, curve(t)) == pytest.approx(expected, abs=0.002)
    assert growth_exponent(t, t - 10.0) > 1
    assert np.isnan(growth_exponent(t, t - 2000.0))
    assert np.isnan(growth_exponent(t[:1], np.ones(1)))


def test_the_interval_of_an_exponent_seldom_misses():
    t = recorded_rounds(10_000)
    early = t.searchsorted(1000)
    noise = np.random.default_rng(5).normal(size=(500, 20, len(t))) * np.diff(t, prepend=0) ** 0.5
    misses = 0
    for curves in 2 * np.sqrt(t) + noise.cumsum(axis=2):
        margin = growth_exponent_margin(curves[:, early], curves[:, -1], 10)
        misses += abs(growth_exponent(t, curves.mean(axis=0)) - 0.5) > margin
    assert 0.02 < misses / 500 < 0.1


@pytest.mark.parametrize(
    ("arguments", "texts"),
    [
        ((-0.000004, 0.001, True), ("0.00%", "0.10%")),
        ((0.19, 0.0004, True), ("19.00%", "0.04%")),
        ((5.4321, 0.0996), ("5.43", "0.10")),
        ((0.123456, 1e-17), ("0.123", "")),
        ((1e-17, 1e-17, True), ("0%", "")),
        ((12345.6,), ("12,346", "")),
        ((np.nan, np.nan), ("–", "")),
    ],
)
def test_a_number_has_the_digits_that_its_interval_supports(arguments, texts):
    assert rounded(*arguments) == texts
