"""A user's own world and metrics, a policy with memory, normal rewards and absence by arm."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import bfray
from bfray import InputError
from bfray.bandit.policies import POLICIES
from bfray.sweep.results.store import Store
from bfray.sweep.tracking.content import points
from tests.helpers import assert_same_tables, run_inline, sweep, sweep_file
from tests.sweep.results.test_durability import interrupt

MINE = """
import numpy as np
import bfray

def fixed(world):
    return [0.3, 0.5, 0.6, 0.8, 0.4]

@bfray.remembers(calls=1)
def restless(world, calls, away=0.3):
    calls += 1
    means = 0.1 + 0.8 * world.rng.random(5) * (1 - 0.5 * world.pulls / (world.t + 1))
    features = np.full((5, 2), calls[0] + world.totals.sum())
    return bfray.Arms(means, world.rng.random(5) > away, features)

@bfray.remembers(average="arms", calls=("groups", 2))
def averaging(seen, average, calls):
    calls += 1
    noise = seen.rng.random(5) / (calls[0, 0] + seen.features[0, 1])
    average += 0.3 * (np.clip((seen.totals + 1) / (seen.counts + 2), 0, 1) + noise - average)
    return bfray.by_merit(seen, average)

def jain(run):
    return run.pulls.sum() ** 2 / (len(run.pulls) * (run.pulls**2).sum() + 1e-9)

def earned(run, factor=1):
    return factor * run.totals.sum()

@bfray.remembers(highest=1)
def peak(run, highest):
    highest[0] = max(highest[0], run.means @ run.fair_share + run.exposure[0] / run.t)
    return highest[0]
"""
LISTED = {"means": {"0": [0.3, 0.5], "1": [0.6, 0.8, 0.4]}}
RESTLESS = {"sizes": [2, 3], "means": "mine:restless", "means_every": 7}


@pytest.fixture(autouse=True)
def _mine(_in_a_scratch_folder):
    Path("mine.py").write_text(MINE)


def traced(cli, run_id):
    assert cli("trace", "out", run_id, "--out", "trace.parquet")[0] == 0
    return pl.read_parquet("trace.parquet")


def test_a_function_that_gives_fixed_means_plays_as_listed_ones_do():
    grid = {"policy": ["bf-eb", "oracle"], "batch": "1%"}
    own = run_inline(sweep(environment={"sizes": [2, 3], "means": "mine:fixed"}, **grid))
    listed = run_inline(sweep(environment=LISTED, **grid), "listed")
    for table in "curves", "arms", "groups":
        assert_frame_equal(*(getattr(each, table).drop("run_id") for each in (own, listed)))


@pytest.mark.parametrize(
    ("keys", "grid"),
    [
        ({}, {"floors": "scored"}),
        ({"rewards": "normal", "delay": "exponential(9)"}, {"floors": "steady", "wait": 20}),
        ({"slots": [1, 0.5], "rewards": "normal"}, {"ceiling": 0.8}),
        ({"kinds": {"a": {"share": 0.5}, "b": {"share": 0.5, "ease": 0.3}}}, {"half_life": 99}),
        (
            {
                "absence": {"every": 5, "share": {"0": [0.9, 0]}},
                "drift": {"every": 3, "share": 0.2},
            },
            {"ceiling": 0.7},
        ),
    ],
)
def test_all_of_it_resumes_bit_for_bit_and_is_traced_without_the_file(keys, grid, cli, caplog):
    world = RESTLESS | {"means_params": {"away": 0.6}} | keys
    source = sweep(400, 2, world, policy=["mine:averaging", "bf-eb"], beta=0.2, batch=3, **grid)
    source["metrics"] = ["mine:peak", "mine:earned"]
    for calls in 5, 30, 50:
        interrupt(source, calls)
    results = run_inline(source)
    run_inline(source, "unbroken")
    assert_same_tables("out", "unbroken")
    assert results.curves["earned"].to_list() == pytest.approx(results.curves["reward"].to_list())
    Path("mine.py").unlink()
    run = results.runs.row(0, named=True)
    trace = traced(cli, run["run_id"])
    assert trace["reward"].sum() == pytest.approx(run["reward"])
    assert 0 < run["unserved"] == 400 - trace["t"].n_unique()
    assert caplog.text == ""


def test_every_policy_faces_the_same_draws_and_an_arm_that_is_away_gets_nothing(cli):
    Path("mine.py").write_text(
        "import bfray, numpy as np\ndef turns(world):\n"
        "    return bfray.Arms(world.rng.random(5), np.arange(5) != world.t // 7 % 5)\n"
    )
    results = run_inline(sweep(700, 1, RESTLESS | {"means": "mine:turns"}, policy=["ts", "bf-eb"]))
    first, second = results.arms.partition_by("run_id")
    assert first["mean"].equals(second["mean"])
    trace = traced(cli, second["run_id"][0])
    arms = 2 * trace["group"].cast(str).cast(int) + trace["arm"].cast(str).cast(int)
    assert not (arms == (trace["t"] - 1) // 7 % 5).any()


@pytest.mark.parametrize(
    ("role", "answer", "words"),
    [
        ("world", "1 / 0", ["ZeroDivisionError", 'File "mine.py", line 4']),
        ("world", "np.ones(4)", ["`means` of shape (4,)"]),
        ("world", "None", ["returned None"]),
        ("world", "np.full(5, np.nan)", ["a mean of NaN for arm 0"]),
        ("world", "np.arange(5) / 3", ["for arm 4", "from 0 to 1"]),
        ("world", "bfray.Arms(np.ones(5), [0, 2, 3, 1, 1])", ["True or False"]),
        ("world", "bfray.Arms(np.ones(5), features=np.ones((5, 2)))", ["in the first call"]),
        ("world", "given.means.fill(0)", ["writes to `world`"]),
        ("metric", "[][0]", ["IndexError", 'File "mine.py", line 4']),
        ("metric", "given.pulls", ["an array of shape (5,)"]),
        ("metric", "float('nan')", ["returned NaN"]),
        ("metric", "'0.5'", ["one number"]),
    ],
)
def test_a_fault_fails_its_configuration_with_the_cause_and_the_round(role, answer, words):
    sound = "np.ones(5)" if role == "world" else "1"
    Path("mine.py").write_text(
        f"import bfray, numpy as np\ndef mine(given):\n    if given.t == 70:\n"
        f"        return {answer}\n    return {sound}\n"
    )
    world = RESTLESS | {"means": "mine:mine"} if role == "world" else LISTED
    source = sweep(None, 1, world) | {"metrics": ["mine:mine"] * (role == "metric")}
    source["grid"]["horizon"] = [60, 100]
    results = run_inline(source)
    [cause] = results.failures.values()
    assert [word for word in ["mine:mine", "after 70 rounds", *words] if word not in cause] == []
    assert results.runs["horizon"].to_list() == [60]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[[grid]]\npolicy = "faulty:mine"', "Return bfray.Choice"),
        ('[environments.own]\nsizes = [2]\nmeans = "faulty:mine"', "It needs shape (2,)"),
    ],
)
def test_plan_calls_each_function_once(cli, text, words):
    Path("faulty.py").write_text("def mine(given):\n    return [1, 1, 1]\n")
    status, output = cli("plan", sweep_file(f"beta = 0\n{text}"))
    assert (status, words in output) == (2, True)
    status, output = cli("plan", sweep_file(), "--set", "metrics=faulty:mine")
    assert (status, "one number" in output) == (2, True)


@pytest.mark.parametrize("keep", ["all", "finals"])
def test_a_metric_is_one_like_any_other_and_changes_no_other_number(keep):
    Path("rounds.py").write_text(
        "class Mine:\n    def __init__(self, problem): pass\n"
        "    def select(self, t, arms): return t % 3\n    def update(self, arm, reward): pass\n"
    )
    source = sweep(500, 4, LISTED, policy=["bf-ucb", "bf-eb", "rounds:Mine"]) | {"keep": keep}
    plain = run_inline(source)
    source |= {"metrics": ["mine:jain", "mine:earned"], "metric_params": {"factor": 2}}
    results = run_inline(source, report=True)
    assert_frame_equal(
        results.runs.drop("jain", "earned", "cpu_seconds"),
        plain.runs.drop("cpu_seconds"),
        check_exact=True,
    )
    assert results.runs["earned"].equals(2 * results.runs["reward"])
    assert results.summary["jain_mean"][2] == pytest.approx(0.6, abs=1e-4)
    assert "jain" in Path("out/report.html").read_text()
    store = Store.open("out")
    logged = {(key, step): value for key, value, step in points(store, store.sweep.configs[0])}
    assert logged["earned", 500] == pytest.approx(logged["summary.earned_mean", 0])
    if keep == "all":
        assert results.curves["earned"].equals(2 * results.curves["reward"])
    # The stored runs serve a sweep without the metric, and do not serve an edited one.
    fewer = run_inline(source | {"metrics": ["mine:jain"], "metric_params": {}})
    assert fewer.runs["cpu_seconds"].equals(results.runs["cpu_seconds"])
    Path("mine.py").write_text(MINE.replace("factor * run", "-factor * run"))
    edited = run_inline(source)
    assert edited.runs["earned"].equals(-2 * edited.runs["reward"])
    assert bfray.load("out").runs.equals(edited.runs)


@pytest.mark.parametrize(
    ("top", "environment", "message"),
    [
        ({"metrics": ["mine:jain", "mine:jain"]}, LISTED, "another column called jain"),
        (
            {"metrics": ["mine:jain"], "metric_params": {"factor": 1}},
            LISTED,
            "no metric here takes",
        ),
        ({"metrics": ["mine:jian"]}, LISTED, "Did you mean 'jain'"),
        ({}, RESTLESS | {"means_params": {"calls": 1}}, "unknown parameter 'calls'"),
        ({}, RESTLESS | {"means_every": 0}, "means_every: 0 is not allowed"),
        ({}, LISTED | {"means_every": 5}, 'means = "module:function"'),
        ({}, LISTED | {"noise": 0.1}, 'Add rewards = "normal"'),
        ({}, LISTED | {"rewards": "normal", "kinds": {"a": {"share": 1}}}, "must not be negative"),
        ({}, LISTED | {"absence": {"every": 1, "share": {"0": [0.1]}}}, "does not fit its 2 arms"),
    ],
)
def test_what_cannot_run_is_refused_with_the_reason(top, environment, message):
    with pytest.raises(InputError, match=message):
        run_inline(sweep(environment=environment) | top)


@pytest.mark.parametrize("shapes", [{"queue": "arm"}, {"queue": 0}, {"queue": ()}, {"other": 2}])
def test_a_memory_needs_a_shape_and_a_parameter(shapes):
    with pytest.raises(InputError, match=r"is not a shape|has no parameter"):
        bfray.remembers(**shapes)(lambda seen, queue: None)


def test_scored_floors_are_measured_and_not_kept():
    grid = {"policy": "oracle", "floors": ["total", "scored"]}
    kept, scored = run_inline(sweep(1000, 1, LISTED, **grid)).runs.iter_rows(named=True)
    assert (kept["min_floor_slack"], scored["min_floor_slack"]) == (0, -300)
    assert scored["regret"] < 0 == scored["least_group_share"]


@pytest.mark.parametrize("batch", [1, 2, 50])
def test_normal_rewards_have_their_distribution_in_any_batch(batch):
    Path("mine.py").write_text(
        "import bfray, numpy as np\ndef peek(seen):\n"
        "    if seen.t == 100:\n"
        "        with open('sums', 'a') as to: print(seen.totals[0], seen.squares[0], file=to)\n"
        "    return [1], [1]\n"
    )
    world = {"means": {"all": [0.1]}, "rewards": "normal", "noise": 2, "delay": 0}
    run_inline(sweep(10**4 if batch == 50 else 101, 300, world, policy="mine:peek", batch=batch))
    totals, squares = np.loadtxt("sums").T
    assert stats.kstest(totals, stats.norm(10, 20).cdf).pvalue > 1e-3
    assert stats.kstest((squares - totals**2 / 100) / 4, stats.chi2(99).cdf).pvalue > 1e-3


@pytest.mark.parametrize("noise", [0.05, 3])
def test_every_built_in_policy_learns_from_normal_rewards(noise):
    world = {"means": {"a": [0.0, 0.4], "b": [0.1, 1.0]}, "rewards": "normal", "noise": noise}
    results = run_inline(sweep(10**7, 1, world, policy=list(POLICIES), beta=0.2))
    assert not results.failures
    runs = results.runs.with_columns(per_round=pl.col("expected_reward") / 10**7)
    assert np.isfinite(runs.select(pl.col(pl.Float64).fill_null(0)).to_numpy()).all()
    unlearned = runs.filter(policy="uniform")["share_error"].item()
    assert runs.filter(pl.col("policy").str.starts_with("bf-"))["share_error"].max() < unlearned / 4
    assert runs.filter(pl.col("policy").is_in(["ts", "ucb1"]))["per_round"].min() > 0.99


def test_each_arm_is_away_with_its_own_chance():
    Path("mine.py").write_text(
        "import bfray\n@bfray.remembers(days='arms')\ndef tally(seen, days):\n"
        "    days += seen.present\n"
        "    if seen.t == 3999: open('days', 'w').write(' '.join(map(str, days)))\n"
        "    return seen.present, [1, 1]\n"
    )
    world = LISTED | {"absence": {"every": 1, "share": {"0": [0.1, 1], "1": {"2": 0.5}}}}
    run_inline(sweep(4000, 1, world, policy="mine:tally"))
    assert np.loadtxt("days") / 4000 == pytest.approx([0.9, 0, 1, 1, 0.5], abs=0.025)
