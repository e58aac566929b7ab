"""Turns, ceilings, weights, capacity, kinds and slots in a sweep."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from bfray import InputError
from bfray.bandit.policies import POLICIES
from bfray.engines.batches.simulation import BatchSimulation
from bfray.engines.checkpoint import load_checkpoint, save_checkpoint
from bfray.engines.start import start_simulation
from bfray.sweep.spec.read import read_sweep
from tests.engines.helpers import assert_same_curves, bits, numbers_of, own_function
from tests.helpers import CHECKOUT, sweep

SAMPLES = CHECKOUT / "tests/samples/checkpoint-3"
MEANS = {"means": {"new": [0.3, 0.5], "senior": [0.6, 0.8, 0.4]}}
RESTLESS = {
    "drift": {"every": 400, "share": 0.3},
    "absence": {"every": 170, "share": 0.3},
    "delay": {"success": "exponential(30)", "failure": 45},
    "weights": {"senior": [1, 0.5, 2]},
}
KINDS = {"easy": {"share": 0.6}, "hard": {"share": 0.4, "ease": 1 / 6, "only": {"g": ["0"]}}}
SLOTS = [1, 0.63, 0.5]
WORLDS = {
    "turns": ({}, {"order": "turns", "ceiling": 0.6, "floors": "steady"}, 3000),
    "capacity": (
        {"busy": "exponential(6)"},
        {"capacity": 2, "quota": "4 per 12", "order": "turns"},
        1500,
    ),
    "kinds": (
        {"kinds": {"a": {"share": 0.7}, "b": {"share": 0.3, "ease": 0.4, "only": {"new": [0]}}}},
        {"half_life": 900},
        1500,
    ),
    "short pages": ({"slots": SLOTS}, {"ceiling": 0.7}, 1500),
    "long pages": ({"slots": SLOTS}, {"wait": 60}, 25_000),
}


def start(environment, horizon, seed=0, **grid):
    (config,) = read_sweep(sweep(horizon, 1, environment, **{"policy": "bf-eb"} | grid)).configs
    return start_simulation(config.environment, config.settings, seed)


def record_of(run):
    run.advance(run.settings.horizon)
    return run.record()


def trace_of(run):
    return np.concatenate(list(run.traced(run.settings.horizon, 777)))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("name", WORLDS)
def test_the_same_bits_for_any_chunks_compiled_or_plain(name, policy):
    world, grid, horizon = WORLDS[name]
    whole = start(MEANS | RESTLESS | world, horizon, policy=policy, beta=0.2, **grid)
    environment, settings, rng = whole.environment, whole.settings, np.random.default_rng(0)
    run, expected = start_simulation(environment, settings, 0), record_of(whole)
    while not run.is_finished:
        run.advance(int(rng.integers(1, 2 + run.round)))
        saved, run = save_checkpoint(run, "run"), start_simulation(environment, settings, 0)
        load_checkpoint(run, "run", saved)
    assert bits(run.record()) == bits(expected)
    assert np.isfinite(numbers_of(expected)).all()
    if policy in ("bf-eb", "oracle"):
        plain = record_of(BatchSimulation(environment, settings, 0, plain=True))
        assert_same_curves(plain, expected, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", WORLDS)
def test_a_trace_is_the_run_and_the_oracle_is_fair(name):
    world, grid, horizon = WORLDS[name]
    run = start(MEANS | RESTLESS | world, horizon, policy="oracle", beta=0.2, **grid)
    rows, record = trace_of(run), run.record()
    assert bits(record) == bits(record_of(start_simulation(run.environment, run.settings, 0)))
    arms, is_exact = rows[:, 0].astype(int), name != "long pages"
    assert np.bincount(arms) == pytest.approx(record.arms[1], rel=0 if is_exact else 0.03)
    assert rows[:, 1].sum() == pytest.approx(record.curves["reward"][-1], abs=0 if is_exact else 9)
    if record.exposures:
        exposures = np.bincount(arms, np.take(SLOTS, rows[:, 3].astype(int) - 1))
        assert exposures == pytest.approx(record.exposures.arms, abs=1e-6 if is_exact else 6)
    assert record.curves["fairness_regret"][-1] < 1e-4
    assert record.curves["min_floor_slack"][-1] == 0
    assert record.share_error((2, 3)) < 0.04


@pytest.mark.parametrize("floors", ["total", "steady"])
@pytest.mark.parametrize("policy", ["bf-eb", "uniform", "gef"])
@pytest.mark.parametrize(
    ("beta", "ceiling"), [("1/5", "3/5"), ("0", "1/2"), ("0.23", "0.61"), ("3/7", "4/7")]
)
def test_floors_and_ceilings_hold_in_every_round_of_a_batch(beta, ceiling, policy, floors):
    drifting = MEANS | {"drift": {"every": 3000, "share": 0.8}}
    run = start(
        drifting, 30_000, policy=policy, beta=beta, ceiling=ceiling, floors=floors, batch=700
    )
    is_new, t = trace_of(run)[:, 0] < 2, np.arange(30_001)
    (low, over), (high, under) = (Fraction(share).as_integer_ratio() for share in (beta, ceiling))
    for g, served in enumerate((is_new, ~is_new)):
        counts = np.cumsum([0, *served])
        assert counts[-1] == run.record().groups[0, -1, g]
        assert np.all((counts >= low * t // over) & (counts <= -(-high * t // under)))
        for length in (1, 2, 3, 5, 10, 37, 500) if floors == "steady" else ():
            stretches = counts[length:] - counts[:-length]
            assert stretches.min() >= low * length // over - 1
            assert stretches.max() <= math.ceil(high * length / under) + 1


def test_regret_is_against_the_best_policy_under_the_ceilings():
    groups = {"means": {"worst": [0.1], "best": [0.9], "next": [0.5]}}
    record = record_of(start(groups, 10**12, policy="oracle", beta=0.1, ceiling=0.5))
    assert record.arms[1] == pytest.approx([1e11, 5e11, 4e11], abs=1)
    assert record.curves["regret"][-1] == pytest.approx(0, abs=1)
    uniform = record_of(start(groups, 10**5, policy="uniform", beta=0.1, ceiling=0.5))
    fair = uniform.curves["regret"][-1] + uniform.curves["expected_reward"][-1]
    assert fair == pytest.approx(10**5 * (0.01 + 0.45 + 0.2))


@pytest.mark.parametrize("batch", [1, 7, "1%", 5000])
def test_turns_keep_every_arm_near_its_weighted_share(batch):
    means, weights = np.linspace(0.05, 0.9, 40), np.tile([1, 0.5, 2, 0], 10)
    world = {"means": {"g": means.tolist()}, "weights": {"g": weights.tolist()}}
    run = start(world, 8000, policy="oracle", order="turns", batch=batch)
    pulls = np.cumsum(trace_of(run)[:, :1] == np.arange(40), axis=0)
    fair = means * weights / (means @ weights)
    assert np.abs(pulls - np.outer(np.arange(1, 8001), fair)).max() < 2
    assert run.record().arms[2] == pytest.approx(fair)
    drawn = record_of(start(world, 8000, policy="oracle", batch=batch))
    assert run.record().share_error([40]) < 0.001 < 0.01 < drawn.share_error([40])


def test_capacity_and_quotas_hold_and_the_rest_is_unserved():
    run = start(MEANS | {"busy": 12}, 3000, capacity=2, quota="3 per 14")
    rows = trace_of(run)
    for arm in range(5):
        rounds = rows[rows[:, 0] == arm, 2]
        assert (rounds[2:] - rounds[:-2]).min() == 12
        assert (rounds[3:] - rounds[:-3]).min() >= 14
    assert run.record().unserved == 3000 - len(rows) == 500


@pytest.mark.parametrize(
    ("skill", "adjust", "share"), [(0.6, True, 0.5), (0.3, True, 1 / 3), (0.6, False, 0.3)]
)
def test_hard_work_does_not_count_against_an_arm(skill, adjust, share):
    world = {"means": {"g": [skill, 0.6]}, "kinds": KINDS}
    rows = trace_of(start(world, 20_000, order="turns", adjust=adjust))
    assert set(rows[rows[:, 4] == 1, 0]) == {0}
    assert np.mean(rows[rows[:, 4] == 0, 0] == 0) == pytest.approx(share, abs=0.03)


@pytest.mark.parametrize("rewards", ["bernoulli", "beta"])
def test_allotted_pages_agree_with_dealt_ones(rewards):
    world = MEANS | {"slots": SLOTS, "rewards": rewards}

    def figures(horizon):
        records = [record_of(start(world, horizon, seed, beta=0.2)) for seed in range(16)]
        finals = [[r.curves["reward"][-1], *r.exposures.arms, *r.arms[1]] for r in records]
        return np.mean(finals, axis=0) / horizon, np.mean(
            [r.exposures.slots for r in records], axis=0
        )

    (dealt, holders), (allotted, estimated) = figures(20_000), figures(20_001)
    assert allotted == pytest.approx(dealt, rel=0.02)
    assert estimated == pytest.approx(holders, abs=0.02)


def test_a_capacity_without_busy_changes_nothing():
    world = {"means": {"g": [0.6, 0.6]}, "kinds": KINDS}
    assert bits(record_of(start(world, 1000, capacity=4))) == bits(record_of(start(world, 1000)))


def test_one_slot_with_all_the_attention_is_the_same_problem():
    paged, plain = (record_of(start(MEANS | slots, 5000)) for slots in ({"slots": [1]}, {}))
    assert bits(replace(paged, exposures=None)) == bits(plain)
    assert np.array_equal(paged.exposures.arms, plain.arms[1])


def test_a_users_function_fills_pages_unchanged():
    run = start(MEANS | {"slots": SLOTS}, 10**9, beta=0.2)
    source = (
        "import bfray\ndef mine(s):\n    return bfray.by_merit(s, (s.totals + 1) / (s.counts + 2))"
    )
    settings = replace(run.settings, policy="mine:mine", policy_code=own_function("mine", source))
    record = record_of(start_simulation(run.environment, settings, 0))
    assert record.group_shares() == pytest.approx([0.2, 0.8], abs=1e-3)
    assert record.share_error((2, 3)) < 1e-3
    assert record.arms[1].sum() == 3e9


@pytest.mark.parametrize(
    ("world", "grid", "message"),
    [
        (
            {"kinds": {"a": {"share": 0.5}, "b": {"share": 0.4}}},
            {},
            r"kinds: the shares \[0.5, 0.4\] add up to 0.9",
        ),
        (
            {"kinds": {"a": {"share": 1, "only": {"new": ["7"]}}}},
            {},
            "kinds: a: only: unknown arm of 'new' '7'",
        ),
        ({"kinds": {"a": {"share": 1, "only": {"old": ["0"]}}}}, {}, "unknown group 'old'"),
        ({"weights": {"new": [1, -2]}}, {}, "weights: new: 1: -2 is out of range"),
        ({"busy": "never"}, {}, "busy: 'never' is not allowed"),
        ({"slots": 4}, {"beta": [[0.6, 0]]}, r"largest floors that fit are \[0.5\]"),
        ({"slots": 2}, {"quota": "1 per 2"}, "cannot be combined with slots"),
        ({}, {"ceiling": 0.4}, "ceiling: the ceilings .* add up to 0.8"),
        ({}, {"ceiling": {"new": 0.1}}, "below its beta"),
        ({}, {"adjust": "no"}, "adjust: 'no' is not allowed"),
    ],
)
def test_what_cannot_be_met_is_refused(world, grid, message):
    with pytest.raises(InputError, match=message):
        start(MEANS | world, 100, **grid)


@pytest.mark.parametrize("name", WORLDS)
def test_a_stored_checkpoint_goes_on_as_an_unbroken_run(name):
    """Never regenerate a released sample."""
    world, grid, horizon = WORLDS[name]
    run, unbroken = (start(MEANS | RESTLESS | world, horizon, beta=0.2, **grid) for _ in range(2))
    load_checkpoint(run, "run", (SAMPLES / f"{name.replace(' ', '-')}.npz").read_bytes())
    played = run.round
    assert 0 < played < horizon
    resumed, expected = record_of(run), record_of(unbroken)
    # The rounds that 0.3 played lack this one curve.
    is_counted = resumed.t > played
    best_arm_regrets = [record.curves.pop("best_arm_regret") for record in (resumed, expected)]
    assert np.isnan(best_arm_regrets[0][~is_counted]).all()
    assert best_arm_regrets[0][is_counted] == pytest.approx(best_arm_regrets[1][is_counted])
    assert_same_curves(resumed, expected, rel=1e-9, abs=1e-6)
