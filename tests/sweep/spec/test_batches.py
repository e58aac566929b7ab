"""The keys `batch`, `floors`, `half_life` and `wait`, from the sweep file to the tables."""

import pytest

import bfray
from bfray import InputError
from bfray.common.errors import Caution
from bfray.sweep.results.labels import labels
from bfray.sweep.spec.read import read_sweep
from tests.helpers import CHECKOUT, DRAWN, run_inline, sweep

DRIFT = DRAWN | {"drift": {"every": 10**5, "share": 0.3}}
SILENT = DRAWN | {"delay": {"success": 100, "failure": "never"}}


@pytest.mark.parametrize(
    ("environment", "grid", "batch"),
    [
        (DRAWN, {}, None),
        (DRAWN, {"batch": "1% up to 5,000"}, "1% up to 5000"),
        (DRAWN, {"batch": "10_000"}, "10000"),
        (DRAWN, {"floors": "total", "half_life": "none", "batch": "none"}, None),
        (DRAWN, {"batch": 10_000}, "10000"),
        (DRAWN, {"policy": "bf-mean"}, "1%"),
        (DRAWN, {"floors": "steady"}, "1%"),
        (DRAWN, {"wait": 0}, "1%"),
        (SILENT, {}, "1%"),
        (DRAWN, {"half_life": 10**4}, "1% up to 500"),
        (DRIFT, {}, "1% up to 500"),
        (DRIFT, {"batch": "0.5%"}, "0.5%"),
    ],
)
def test_a_run_that_needs_batches_gets_them(environment, grid, batch):
    [config] = read_sweep(sweep(10**6, 1, environment, **grid)).configs
    assert config.settings.batch == batch


def test_unused_keys_add_no_runs_and_are_null():
    grid = {
        "policy": ["bf-ucb", "ts", "uniform"],
        "floors": ["total", "steady"],
        "wait": ["none", 9],
    }
    results = run_inline(sweep(500, 1, **grid))
    for table in results.runs, results.summary:
        assert table.select("policy", "batch", "floors", "wait", "half_life").rows() == [
            ("bf-ucb", None, "total", None, None),
            ("bf-ucb", "1%", "total", 9, None),
            ("bf-ucb", "1%", "steady", None, None),
            ("bf-ucb", "1%", "steady", 9, None),
            ("ts", "1%", None, None, None),
            ("ts", "1%", None, 9, None),
            ("uniform", "1%", "total", None, None),
            ("uniform", "1%", "steady", None, None),
        ]
    assert bfray.load("out").runs.equals(results.runs)


def test_labels_tell_batches_from_rounds():
    configs = read_sweep(sweep(batch=["none", "0.25%", 10_000])).configs
    assert [*labels(configs).values()] == [
        f"bf-ucb, batch={b}" for b in ("none", "0.25%", "10,000")
    ]


@pytest.mark.parametrize(
    ("environment", "grid", "message"),
    [
        (DRAWN, {"batch": 0}, "batch"),
        (DRAWN, {"batch": 0.01}, "batch"),
        (DRAWN, {"batch": "200%"}, "is not a batch"),
        (DRAWN, {"floors": "stedy"}, "Did you mean 'steady'"),
        (DRAWN, {"half_life": 0}, "half_life"),
        (DRAWN, {"batch": "0,001"}, "not a batch"),
        (DRAWN, {"wait": -1}, "wait"),
        (DRAWN | {"delay": 10**8}, {"batch": 1}, "Use batch = 81 or more"),
    ],
)
def test_what_cannot_run_is_refused(environment, grid, message):
    with pytest.raises(InputError, match=message):
        read_sweep(sweep(10**9, 1, environment, **grid))


@pytest.mark.parametrize(
    ("environment", "grid", "warning"),
    [
        (SILENT, {}, "Add wait = 100"),
        (SILENT, {"wait": 99}, "every success counts as 0"),
        (SILENT, {"wait": 10**6}, "outlasts the run"),
        (DRAWN | {"delay": "never"}, {}, "nothing is learnt"),
        (DRAWN | {"delay": {"failure": 10**5}}, {}, "long after successes"),
        (DRAWN, {"batch": 10**6}, "the whole run"),
        (DRAWN, {"batch": 1000, "half_life": 100}, "far shorter than a batch"),
        (DRIFT, {"batch": 3 * 10**5}, "no policy can follow"),
        (DRAWN | {"delay": {"success": 10**5}}, {}, "seem worse than they are. Try wait = 100_000"),
        (DRAWN | {"delay": "exponential(1000)"}, {"wait": 500}, "Try wait = 5_000"),
        (DRAWN | {"delay": "exponential(1e6)"}, {}, "most successes do not arrive"),
        (DRAWN | {"delay": {"failure": "exponential(1e6)"}}, {}, "long after successes"),
        (DRAWN | {"delay": "exponential(3e5)"}, {"wait": 9}, "and a longer horizon"),
        (DRAWN | {"drift": {"every": 100, "share": 0.0001}}, {}, None),
        (SILENT, {"wait": 100}, None),
        (SILENT, {"policy": "oracle"}, None),
        (DRIFT, {"half_life": 10**4}, None),
    ],
)
def test_a_setting_that_must_go_wrong_gets_one_warning(environment, grid, warning):
    notes = read_sweep(sweep(10**6, 1, environment, beta=[0.1, 0.2], **grid)).notes
    assert [warning in n for n in notes if isinstance(n, Caution)] == [True] * bool(warning)


def test_plan_suggests_batches_only_where_they_save_a_minute(cli):
    def plan(*overrides):
        settings = [part for override in overrides for part in ("--set", override)]
        return " ".join(cli("plan", CHECKOUT / "sweeps/paper.toml", *settings)[1].split())

    assert 'batch = "1%"' in plan("horizon=1e10")
    assert 'batch = "1%"' not in plan("horizon=1e10", "batch=1%") + plan("horizon=1e5")


@pytest.mark.parametrize("name", ["drift", "delay"])
def test_the_best_remedy_of_a_shipped_sweep_lies_inside_its_range(name):
    key = "half_life" if name == "drift" else "wait"
    results = run_inline(CHECKOUT / f"sweeps/{name}.toml", overrides=["policy=bf-mean", "seeds=4"])
    rows = results.summary.filter(batch=results.summary["batch"][0])
    assert 0 < rows["fairness_regret_mean"].arg_min() < rows[key].n_unique() - 1
