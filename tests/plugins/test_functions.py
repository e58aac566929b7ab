"""A user's policy as a function."""

import math
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bfray import InputError
from bfray.bandit.merits import read_merit
from bfray.plugins.toolkit import SeenMerit
from tests.helpers import CHECKOUT, DRAWN, run_inline, sweep

ABSENCE = DRAWN | {"absence": {"every": 50, "share": 0.6}}


def write_function(body):
    Path("mine.py").write_text(f"import bfray, numpy as np\ndef mine(seen):\n    {body}\n")


def test_the_shipped_sweep_races_a_function_with_its_parameters_as_axes(cli):
    assert cli("init", "custom")[0] == 0
    runs = run_inline("custom.toml", overrides=["seeds=2"]).runs
    own = runs.filter(policy="my_ideas:smoothed", seed=0)
    assert own["policy_params"].to_list() == ['{"prior": 1}', '{"prior": 300}']
    assert own.select("batch", "floors", "min_floor_slack").unique().rows() == [("1%", "total", 0)]
    assert own["fairness_regret"][0] < own["fairness_regret"][1] < 10**5


def test_a_built_in_policy_gets_nothing_that_a_users_does_not():
    shutil.copy(CHECKOUT / "bfray/bandit/policies/bf_mean.py", "copied.py")
    grid = {"floors": "steady", "half_life": 500, "wait": 30}
    results = run_inline(sweep(5000, 1, ABSENCE, policy=["bf-mean", "copied:bf_mean"], **grid))
    built_in, copied = results.curves.partition_by("run_id", include_key=False)
    assert_frame_equal(built_in, copied)


def test_floors_hold_and_absent_arms_get_nothing_whatever_it_returns(cli):
    write_function("return bfray.Choice([0, 0, 1, 0, 0, 0, 0, 1e300], [0, 1e-300])")
    results = run_inline(sweep(3000, 1, ABSENCE, policy="mine:mine"))
    assert results.runs["min_floor_slack"][0] == 0
    assert results.arms["pulls"].min() > 0
    assert cli("trace", "out", results.runs["run_id"][0], "--out", "trace.parquet")[0] == 0
    trace = pl.read_parquet("trace.parquet")
    assert trace["t"].to_list() == list(range(1, 3001))
    assert trace["reward"].sum() == results.runs["reward"][0]


@pytest.mark.parametrize(
    "answer",
    [
        "bfray.by_merit(seen, estimate.tolist())",
        "bfray.by_merit(seen, pd.Series(estimate, index=seen.group))",
        "bfray.by_merit(seen, pl.Series(estimate))",
        "bfray.by_merit(seen, estimate.astype(np.float32))",
        "[seen.merit(x) for x in estimate.tolist()], free",
        "seen.merit(estimate.tolist()), free",
        "seen.merit(np.tile(estimate, (3, 1))).mean(0), free",
        "np.append(seen.merit(estimate[:2]), seen.merit(estimate[2:])), free",
    ],
)
def test_an_estimate_and_its_merit_may_be_written_in_any_usual_way(answer):
    write_function(
        "import pandas as pd, polars as pl; estimate, free = np.array([.2, .4, .6, .8]), [1]; "
        f"return {answer}"
    )
    Path("worth.py").write_text("def square(x):\n    return x * x\n")
    merits = ["linear", "power(2)", "exp(4)", "worth:square"]
    known = {"means": {"all": [0.2, 0.4, 0.6, 0.8]}}
    results = run_inline(sweep(20, 1, known, policy="mine:mine", merit=merits))
    assert results.runs["fairness_regret"].to_list() == pytest.approx([0] * 4, abs=1e-5)


def test_merits_past_a_float_are_scaled_together_and_refused_alone():
    merit = SeenMerit(read_merit("exp(2000)"))
    assert merit([0.5, 0.499]) == pytest.approx([1, math.exp(-2)])
    with pytest.raises(InputError, match="all the means at once"):
        merit(0.5)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return bfray.Choice(np.ones(3), np.ones(2))", "`weights` of shape (3,)"),
        ("return bfray.Choice(np.ones(8), np.ones((2, 1)))", "`free` of shape (2, 1)"),
        ("return bfray.by_merit(seen, np.ones(3))", "estimate of shape (3,)"),
        ("return bfray.by_merit(seen, np.ones((8, 1)))", "estimate of shape (8, 1)"),
        ("np.broadcast_to(1.0, 8)[0] = 2", "another read-only array"),
        ("return np.ones(8)", "Return bfray.Choice"),
        ("return None", "Return bfray.Choice"),
        ("return bfray.Choice(['a'] * 8, [1, 1])", "as `weights`"),
        ("return bfray.Choice(seen.totals / seen.counts, [1, 1])", "arm 0 is NaN"),
        ("return bfray.by_merit(seen, seen.totals / seen.counts)", "NaN"),
        ("return bfray.Choice(np.ones(8), [1, np.inf])", "group 1 is infinite"),
        ("return bfray.Choice(np.ones(8) - (seen.t > 900) * 2, [1, 1])", "negative"),
        ("return bfray.by_merit(seen, seen.counts - 0.5)", "negative"),
        ("return bfray.Choice(np.zeros(8), [1, 1])", "all zero in group 0"),
        ("return bfray.Choice(np.ones(8), [0, 0])", "`free` weights that are all zero"),
        ("seen.counts[0] = 1", "writes to `seen`"),
        ("seen.totals += 1", "writes to `seen`"),
        ("seen.t = 5", "writes to `seen`"),
        ("return 1 / 0", "ZeroDivisionError"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fault_fails_that_configuration_and_names_the_cause(body, cause):
    write_function(body)
    results = run_inline(sweep(seeds=1, policy=["mine:mine", "bf-ucb"]))
    [failure] = results.failures.values()
    assert cause in failure
    assert "mine" in failure
    assert results.runs["policy"].to_list() == ["bf-ucb"]


@pytest.mark.parametrize(
    ("environment", "grid"), [(ABSENCE, {}), (DRAWN | {"delay": 5}, {}), (DRAWN, {"wait": 5})]
)
def test_a_class_is_refused_what_only_a_function_can_do(environment, grid):
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", ".")
    with pytest.raises(InputError, match=r"Smoothed is a class.*as a function of `seen`"):
        run_inline(sweep(environment=environment, policy="my_ideas:Smoothed", **grid))
    assert not Path("out").exists()


@pytest.mark.parametrize("policy", ["bf-mean", "mine:mine"])
def test_a_users_merit_runs_in_batches_and_its_faults_are_named(policy):
    write_function("return bfray.by_merit(seen, (seen.totals + 1) / (seen.counts + 2))")
    Path("worth.py").write_text(
        "def square(x):\n    return x * x\ndef bad(x):\n    return x - 0.6\n"
    )
    merits = ["power(2)", "worth:square", "worth:bad"]
    results = run_inline(sweep(10**5, 1, ABSENCE, policy=policy, merit=merits, batch=1000))
    built_in, own = results.arms.partition_by("run_id")
    assert own["fair_share"].to_list() == pytest.approx(built_in["fair_share"].to_list())
    assert own["pulls"].to_list() == pytest.approx(built_in["pulls"].to_list(), rel=0.15)
    [failure] = results.failures.values()
    assert "the merit worth:bad" in failure
