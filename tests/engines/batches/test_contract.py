"""What every policy function must do. A new one is picked up from `POLICIES`."""

import numpy as np
import pytest

from bfray.bandit import policies
from bfray.bandit.policies import POLICIES
from bfray.bandit.worlds.delay import read_delay
from bfray.bandit.worlds.world import Change
from bfray.engines.batches.simulation import BatchSimulation
from bfray.engines.checkpoint import load_checkpoint, save_checkpoint
from bfray.engines.reading import read_settings
from tests.engines.helpers import (
    assert_same_curves,
    bits,
    drawn,
    finished,
    given,
    numbers_of,
    simulation,
)

RESTLESS = {
    "drift": Change(900, 0.3),
    "absence": Change(700, 0.5),
    "delay": read_delay({"success": "exponential(300)", "failure": 450}),
}
OPTIONS = {
    "confidence": [
        {"confidence": "kl", "merit": "power(3)"},
        {"optimism": "exact", "merit": "exp(4)", "confidence": "authors", "delta": 0.5},
    ],
    "mean_range": [{"mean_range": [0.1, 0.95], "merit": "exp(4)"}],
}
VARIANTS = [
    {"policy": name, "batch": "2%", **options}
    for name, recipe in POLICIES.items()
    for options in [{}, *OPTIONS.get(next(iter(recipe.parameters), None), [])]
] + [{"policy": "bf-mean", "batch": 150, "merit": merit} for merit in ("exp(4)", "power(2.5)")]


@pytest.fixture(params=VARIANTS, ids=str)
def variant(request):
    return request.param


@pytest.fixture(params=POLICIES)
def policy(request):
    return request.param


def test_every_file_is_a_policy_that_cites_its_source():
    from pkgutil import iter_modules

    files = {module.name for module in iter_modules(policies.__path__)}
    assert files == {name.replace("-", "_") for name in POLICIES}
    for name in files - {"uniform"}:
        assert any(year in getattr(policies, name).__doc__ for year in ("193", " 20")), name


@pytest.mark.parametrize("world", [{}, RESTLESS], ids=["still", "restless"])
def test_compiled_and_plain_make_the_same_pulls(variant, world):
    environment = drawn((3, 5, 1), (0.2, 0.8), **world)
    settings = read_settings(environment.groups, horizon=8000, beta=0.1, **variant)
    runs = [BatchSimulation(environment, settings, 3, plain) for plain in (False, True)]
    for run in runs:
        run.advance(8000)
    compiled, plain = (run.record() for run in runs)
    assert np.array_equal(compiled.arms[1], plain.arms[1])
    assert_same_curves(compiled, plain, rel=1e-9, abs=1e-7)


@pytest.mark.parametrize(
    ("world", "remedies"),
    [
        ({"rewards": "beta", "concentration": 4.0}, {}),
        (RESTLESS, {"half_life": 2000}),
        (RESTLESS, {"floors": "steady", "wait": 500}),
    ],
    ids=["still", "restless", "waiting"],
)
def test_the_same_bits_for_any_chunks_and_across_checkpoints(policy, world, remedies):
    environment = drawn((3, 5, 1), (0.3, 0.6), **world)
    settings = {"horizon": 20_000, "beta": 0.1, "policy": policy, "batch": "5%", **remedies}
    run, rng = simulation(environment, **settings), np.random.default_rng(0)
    while not run.is_finished:
        run.advance(int(rng.integers(1, 2 + run.round)))
        saved, run = save_checkpoint(run, "run"), simulation(environment, **settings)
        load_checkpoint(run, "run", saved)
    assert bits(run.record()) == bits(finished(environment, **settings))
    assert bits(run.record()) != bits(finished(environment, seed=1, **settings))


@pytest.mark.parametrize("horizon", [10**5, 10**12])
def test_the_books_balance(variant, horizon):
    variant = variant | {"batch": "2%"}
    record = finished(drawn((4, 7), (0.2, 0.9)), horizon=horizon, beta=[0.6, 0.1], **variant)
    means, pulls, fair_shares = record.arms
    values = np.add.reduceat(means * fair_shares, [0, 4])
    fair_reward = horizon * (0.6 * values[0] + 0.1 * values[1] + 0.3 * values.max())
    assert pulls.sum() == horizon
    assert np.array_equal(record.groups[0].sum(axis=1), record.t)
    assert record.curves["expected_reward"][-1] == pytest.approx(pulls @ means)
    assert record.curves["regret"][-1] == pytest.approx(fair_reward - pulls @ means, abs=0.1)
    assert abs(record.curves["reward"][-1] - pulls @ means) < 2.3 * horizon**0.5
    assert np.all(np.diff(record.curves["fairness_regret"]) >= 0)
    if POLICIES[variant["policy"]].floors:
        assert record.curves["min_floor_slack"].min() == 0


def test_it_learns(variant):
    environment = given([0.2, 0.5], [0.3, 0.6, 0.9])
    record = finished(environment, horizon=10**6, beta=0.2, **variant)
    policy, (_, pulls, fair_shares) = variant["policy"], record.arms
    if policy in ("ucb1", "gef", "ts", "gef-ts"):
        assert pulls[4] > 0.79e6
    else:
        expected = [1 / 3] * 3 if policy == "uniform" else fair_shares[2:]
        assert pulls[2:] / pulls[2:].sum() == pytest.approx(expected, abs=0.03)
    if POLICIES[policy].floors and policy != "uniform":
        assert pulls[:2].sum() == pytest.approx(0.2e6, rel=0.01)


@pytest.mark.parametrize("batch", [1, "1%", 10**6])
def test_means_of_zero_and_one_and_a_single_arm(variant, batch):
    for environment in given([0.0, 0.0], [1.0]), given([0.4]), given([1.0], [0.0], **RESTLESS):
        record = finished(environment, horizon=3000, beta=0.3, **variant | {"batch": batch})
        assert np.isfinite(numbers_of(record)).all()
        assert record.arms[1].sum() == 3000


def test_memory_does_not_grow_with_the_horizon():
    def size(horizon):
        run = simulation(drawn((5, 10), **RESTLESS), horizon=horizon, batch=100)
        run.advance(10**4)
        return sum(array.nbytes for array in run.checkpoint().values())

    assert size(10**12) < 1.1 * size(10**6)


def test_the_oracle_is_never_unfair():
    record = finished(drawn((3, 4), **RESTLESS), policy="oracle", batch=5000, horizon=50_000)
    assert record.curves["fairness_regret"][-1] < 1e-9
    assert record.curves["regret_group"][-1] == 0
