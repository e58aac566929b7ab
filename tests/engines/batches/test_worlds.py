"""The batch engine against plain round-by-round accounts of the same worlds."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from bfray.bandit.seen import ArmRow
from bfray.bandit.worlds.delay import read_delay
from bfray.bandit.worlds.world import Change
from tests.engines.helpers import drawn, finished, given, own_function, simulation
from tests.reference import policy_of

CHANGES = {"drift": Change(170, 0.4), "absence": Change(90, 0.55)}
SMOOTHED = own_function(
    "smoothed",
    """import bfray
def smoothed(seen):
    return bfray.by_merit(seen, (seen.totals + 1) / (seen.counts + 2))
""",
)


def history(environment, seed=0, **settings):
    """For each round: the arm, its reward, the means, who is present, and what has been seen."""
    run, worlds = simulation(environment, seed, **settings), []
    while not run.is_finished:
        first, state = run.round, run.state
        run.advance(1)
        now = (
            state.world.means,
            state.world.present,
            *state.request.known.records[[ArmRow.COUNT, ArmRow.TOTAL]],
        )
        worlds += [np.array(now)] * (run.round - first)
    again = simulation(environment, seed, **settings)
    arms, rewards = np.concatenate([*again.traced(run.round, 257)]).T
    return run.record(), arms.astype(int), rewards, *np.swapaxes(worlds, 0, 1)


def plain_scores(environment, beta, arms, means, present):
    """Regret's two parts, the slacks, and each arm's fair share, round by round."""
    between, within, slacks, shares = [], [], [], np.zeros(means.shape)
    pulls, rounds = np.zeros((2, len(beta)), int)
    for t, arm in enumerate(arms):
        values, floors = np.zeros(len(beta)), beta * rounds // 1
        for g, members in enumerate(environment.slices):
            here = np.flatnonzero(present[t, members]) + members.start
            if len(here):
                shares[t, here] = policy_of(lambda x: x, means[t, here])
                values[g], rounds[g] = shares[t, here] @ means[t, here], rounds[g] + 1
        g, gaps = environment.group_of_arm[arm], values.max() - values
        pulls[g] += 1
        between.append(gaps[g] - (beta * rounds // 1 - floors).astype(float) @ gaps)
        within.append(values[g] - means[t, arm])
        slacks.append((pulls - beta * rounds // 1).min())
    return np.cumsum(between), np.cumsum(within), np.array(slacks), shares


@pytest.mark.parametrize("floors", ["total", "steady"])
@pytest.mark.parametrize("beta", ["1/5 1/5 1/3", "3/5 1/10 3/10", "1/3 1/3 1/3", "0 1/2 1/7"])
@pytest.mark.parametrize("changes", [{}, CHANGES], ids=["still", "changing"])
def test_the_trace_keeps_the_floors_and_earns_the_scores(changes, beta, floors):
    environment = drawn((1, 2, 3), (0.1, 0.9), **changes)
    settings = {"policy": "gef", "beta": beta.split(), "floors": floors, "batch": "20%"}
    record, arms, rewards, means, present, _, _ = history(environment, horizon=1500, **settings)
    beta, at = np.array([*map(Fraction, beta.split())]), record.t.astype(int) - 1
    between, within, slacks, shares = plain_scores(environment, beta, arms, means, present)
    every = np.arange(1500)
    assert present[every, arms].all()
    assert slacks.min() == record.curves["min_floor_slack"][-1] == 0
    assert np.array_equal(record.arms[1], np.bincount(arms, minlength=6))
    assert np.array_equal(record.curves["reward"], rewards.cumsum()[at])
    assert record.curves["regret_group"] == pytest.approx(between[at], abs=1e-9)
    assert record.curves["regret_within"] == pytest.approx(within[at], abs=1e-9)
    distances = 2 * (1 - shares[every, arms])
    assert record.curves["fairness_regret"] == pytest.approx(distances.cumsum()[at])
    assert record.arms[0] == pytest.approx(means.mean(axis=0))
    for g, members in enumerate(environment.slices):
        is_here = present[:, members].any(axis=1)
        assert record.arms[2, members] == pytest.approx(shares[is_here, members].mean(axis=0))
        served = np.append(0, np.cumsum(environment.group_of_arm[arms[is_here]] == g))
        for length in (7, 30, 200) if floors == "steady" else ():
            assert (served[length:] - served[:-length]).min() >= beta[g] * length // 1 - 1
    if changes:
        assert record.yardsticks[0] == pytest.approx((means * present).max(axis=1).sum())


@pytest.mark.parametrize("batch", [40, "10%", 1])
@pytest.mark.parametrize(
    ("delay", "wait", "success", "failure"),
    [
        (0, None, 0, 0),
        (130, None, 130, 130),
        ({"success": 7, "failure": 301}, None, 7, 301),
        ({"success": 80, "failure": "never"}, None, 80, np.inf),
        ({"success": 80, "failure": "never"}, 80, 80, 80),
        ({"success": 80}, 79, 79, 79),
    ],
    ids=str,
)
def test_a_policy_sees_just_the_rewards_that_have_arrived(delay, wait, success, failure, batch):
    environment = drawn((2, 3), (0.2, 0.8), delay=read_delay(delay), **CHANGES)
    settings = {"policy": "bf-mean", "batch": batch, "wait": wait, "horizon": 1200}
    _, arms, rewards, _, _, counts, totals = history(environment, **settings)
    arrivals = np.arange(1, 1201) + np.where(rewards, success, failure)
    rewards, t = rewards * (wait != 79), 0
    while t < 1200:
        assert np.array_equal(counts[t], np.bincount(arms, arrivals <= t, 5))
        assert np.array_equal(totals[t], np.bincount(arms, (arrivals <= t) * rewards, 5))
        length = max(5, t // 10) if batch == "10%" else batch
        assert np.all(counts[t : t + length] == counts[t])
        t += length


def test_a_reward_counts_half_after_a_half_life():
    settings = {"policy": "bf-mean", "half_life": 300, "horizon": 1000}
    _, arms, _, _, _, counts, _ = history(drawn((2, 3)), batch=1, **settings)
    assert counts[-1] == pytest.approx(np.bincount(arms[:-1], 0.5 ** (np.arange(999)[::-1] / 300)))
    counts = history(drawn((2, 3)), batch=100, **settings)[5]
    assert counts[-1].sum() == pytest.approx(np.sum(0.5 ** (np.arange(900) / 300)))


def plain_run(environment, means, present, rng, wait, half_life):
    """`SMOOTHED` with no floors and batches of 50, one pull and one delay at a time."""
    counts, totals, flying, unfairness, reward = np.zeros(5), np.zeros(5), [], 0.0, 0.0
    fresh = np.mean(0.5 ** (np.arange(50) / half_life))  # a batch's rewards are of its average age
    for t in range(len(means)):
        if t % 50 == 0:
            counts, totals = (x * 0.5 ** (50 / half_life) for x in (counts, totals))
            for _, arm, value in (late for late in flying if late[0] <= t):
                counts[arm], totals[arm] = counts[arm] + fresh, totals[arm] + fresh * value
            flying = [late for late in flying if late[0] > t]
        estimate = (totals + 1) / (counts + 2) * present[t]
        values = [estimate[g] @ estimate[g] / (estimate[g].sum() or 1) for g in environment.slices]
        best = np.flatnonzero(np.array(values) >= max(values) - 1e-13)
        members = environment.slices[best[rng.integers(len(best))]]
        chances, fair = estimate[members] / estimate[members].sum(), (means * present)[t, members]
        arm = members.start + chances.cumsum().searchsorted(rng.random())
        value = rng.random() < means[t, arm]
        lag = rng.exponential(60 if value else 200)
        unfairness, reward = unfairness + np.abs(chances - fair / fair.sum()).sum(), reward + value
        flying.append((t + 1 + (wait or lag), arm, value and lag <= (wait or lag)))
    return reward, unfairness, counts.sum(), totals.sum()


@pytest.mark.parametrize("wait", [None, 70])
def test_it_draws_what_a_plain_simulation_does(wait):
    delay = read_delay({"success": "exponential(60)", "failure": "exponential(200)"})
    environment = drawn((2, 3), (0.1, 0.9), delay=delay, **CHANGES)
    settings = {"policy": SMOOTHED, "batch": 50, "horizon": 600, "wait": wait, "half_life": 400}
    rng, differences = np.random.default_rng(0), []
    for seed in range(90):
        record, _, _, means, present, counts, totals = history(environment, seed, **settings)
        finals = (record.curves[name][-1] for name in ("reward", "fairness_regret"))
        own = *finals, counts[-1].sum(), totals[-1].sum()
        differences.append(np.subtract(own, plain_run(environment, means, present, rng, wait, 400)))
    margins = 3.5 * stats.sem(differences) + 1e-9
    assert np.all(np.abs(np.mean(differences, axis=0)) < margins)
    assert np.all(margins < 10)


def test_drift_and_absence_happen_as_often_as_asked_and_alike_for_every_policy():
    environment = drawn((20, 30), (0.2, 0.4), drift=Change(10, 0.3), absence=Change(20, 0.25))
    means, present = history(environment, horizon=2000, policy="uniform", batch=7)[3:5]
    others = history(environment, horizon=2000, policy="bf-ts", batch=500, beta=0.3)[3:5]
    assert np.array_equal([means, present], others)
    moves = np.diff(means, axis=0) != 0
    assert moves.sum() == moves[9::10].sum() == pytest.approx(0.3 * 199 * 50, rel=0.05)
    assert stats.kstest(np.unique(means), stats.uniform(0.2, 0.2).cdf).pvalue > 1e-3
    assert present.mean() == pytest.approx(0.75, abs=0.02)
    assert np.array_equal(present, present[::20].repeat(20, axis=0))


def test_given_means_drift_among_their_groups_own_and_some_arm_is_always_present():
    environment = given([0.1, 0.2], [0.7, 0.8, 0.9], drift=Change(5, 1), absence=Change(3, 0.99))
    means, present = history(environment, horizon=500, policy="uniform", batch=50)[3:5]
    assert (set(means[:, 0]), set(means[:, 4])) == ({0.1, 0.2}, {0.7, 0.8, 0.9})
    assert present.any(axis=1).all()


def test_a_history_is_replayed_with_its_absences():
    periods = np.array([[0.1, 0.9, 0.5], [0.3, np.nan, 0.6], [0.8, 0.2, np.nan]])
    environment = given([0.4, 0.5], [0.5], period_means=periods.ravel())
    record, _, _, means, present, _, _ = history(environment, horizon=900, beta=0.4, batch=70)
    expected = periods.repeat(300, axis=0)
    assert np.array_equal(np.where(present, means, np.nan), expected, equal_nan=True)
    assert record.arms[0] == pytest.approx(np.nanmean(periods, axis=0))
    assert record.groups[1, -1].tolist() == [360, 240]


def test_the_right_half_life_takes_back_most_of_what_drift_costs():
    environment = drawn((5, 10), (0.05, 0.9), drift=Change(200_000, 0.3))

    def unfairness(half_life):
        settings = {"policy": "bf-mean", "horizon": 2 * 10**6, "beta": 0.2, "batch": 2000}
        runs = [finished(environment, s, half_life=half_life, **settings) for s in range(10)]
        return np.mean([record.curves["fairness_regret"][-1] for record in runs])

    assert unfairness(10_000) < min(unfairness(None) / 5, unfairness(2000), unfairness(250_000))
