"""Sweeps with a `[question]`, as a user runs them."""

import re
import shutil
from pathlib import Path

import mlflow
import polars as pl
import pytest

import bfray
from bfray import InputError
from bfray.sweep.execution import worker
from bfray.sweep.execution.inline import InlinePool
from bfray.sweep.spec.read import read_sweep
from bfray.sweep.spec.templates import shipped_sweeps
from tests.helpers import assert_same_tables, run_inline, sweep, sweep_file
from tests.sweep.results.test_durability import INLINE, interrupt

FAIREST = {"minimize": "share_error"}
AFFORDABLE = {
    "maximize": "beta",
    "such_that": ["expected_reward >= 94% of baseline", "worst_floor_slack >= 0"],
    "baseline": {"beta": 0},
}
LISTED = {"means": {"weak": [0.4, 0.4], "strong": [0.8, 0.8]}}


def asking(question, seeds=1024, **grid):
    grid = {
        "policy": ["bf-mean", "bf-ts", "uniform"],
        "batch": 50,
        "order": ["random", "turns"],
    } | grid
    return sweep(200, seeds, **grid) | {"question": question}


@pytest.fixture
def played(monkeypatch):
    """The seed of each run that is started."""
    seeds, start = [], worker.start_simulation

    def noting(environment, settings, seed, metrics):
        seeds.append(seed)
        return start(environment, settings, seed, metrics)

    monkeypatch.setattr(worker, "start_simulation", noting)
    return seeds


def test_the_answer_is_the_best_of_a_full_sweep_and_takes_a_fraction_of_its_runs():
    results = run_inline(source := asking(FAIREST))
    [answer] = results.answers.to_dicts()
    full = run_inline(source | {"question": None, "keep": "finals"}, "full").summary
    best, own = full["share_error_mean"].min(), full.filter(config_id=answer["config_id"])
    assert own["share_error_mean"].item() <= 1.05 * best
    assert (answer["status"], answer["rivals"], answer["environment"]) == ("answered", [], "e")
    assert answer["seeds"] >= 256
    assert answer["low"] < answer["value"] < answer["high"]
    assert results.runs.height < 6 * 1024 / 3
    assert pl.read_csv("out/answers.csv")["value"].item() == answer["value"]
    assert bfray.load("out").answers.equals(results.answers)


@pytest.mark.parametrize("keep", ["all", "finals"])
def test_stops_workers_and_what_else_the_folder_holds_change_nothing(keep, monkeypatch, played):
    source = asking(FAIREST) | {"keep": keep}
    unbroken = run_inline(source, "unbroken")
    for calls in 20, 100, 100:
        interrupt(source, calls)
        assert bfray.load("out").answers["status"].item() == "undecided"
    run_inline(source)
    run_inline(source | {"question": None, "seeds": 100}, "filled")
    run_inline(source, "filled")
    played.clear()
    monkeypatch.setattr(InlinePool, "size", lambda _: 200)  # Idle workers then play ahead.
    run_inline(source, "crowded")
    assert len(played) > unbroken.runs.height
    for out in "out", "filled", "crowded":
        for name in "answers.csv", "summary.csv":
            assert Path(out, name).read_bytes() == Path("unbroken", name).read_bytes()
        if keep == "all":
            assert_same_tables(out, "unbroken")


def test_too_few_seeds_leave_it_undecided_and_more_go_on_from_there(played):
    source = asking(FAIREST | {"within": "0.5%"}, 32, policy=["bf-mean", "bf-eb"], order="turns")
    [first] = run_inline(source).answers.to_dicts()
    assert (first["status"], len(first["rivals"])) == ("undecided", 1)
    assert first["seeds_needed"] > 32
    played.clear()
    assert run_inline(source | {"seeds": 8192}).answers["status"].item() == "answered"
    assert min(played) == 32
    played.clear()
    run_inline(source | {"question": {"estimate": "regret", "within": 50}, "seeds": 64})
    assert played == []


def test_the_largest_beta_that_costs_little_is_found_for_each_merit():
    grid = {"policy": "oracle", "beta": "linspace(0, 0.5, 11)", "merit": ["linear", "constant"]}
    source = sweep(1000, 300, LISTED, **grid) | {"question": AFFORDABLE | {"each": "merit"}}
    # A floor of β costs β/2 of the reward here, so 6% allows 0.12.
    answers = run_inline(source).answers
    assert answers.select("merit", "status", "value").rows() == [
        ("linear", "answered", 0.1),
        ("constant", "answered", 0.1),
    ]
    source["question"] = FAIREST | {"such_that": "least_group_share >= 60%"}
    assert run_inline(source).answers.select("status", "config_id").row(0) == ("impossible", None)


def test_a_varied_key_of_the_world_can_be_the_objective_and_a_users_metric_the_condition():
    Path("mine.py").write_text("def each(run):\n    return run.pulls.mean()\n")
    source = sweep(120, 20, sizes=[[n, n] for n in range(1, 9)], delay=[1, 2])
    source |= {
        "metrics": "mine:each",
        "question": {"maximize": "n_arms", "such_that": "each >= 12"},
    }
    assert run_inline(source).answers.select("delay", "value").rows() == [(1, 10), (2, 10)]


def test_a_configuration_whose_runs_fail_is_left_out(cli):
    Path("mine.py").write_text("def mine(seen):\n    return 1 / 0\n")
    file = sweep_file('policy = ["mine:mine", "bf-mean"]\n[question]\nminimize = "regret"', 50, 300)
    status, output = cli("run", file, *INLINE)
    assert status == 1
    assert "Take bf-mean" in output
    assert "Left out for failed runs: 1 configuration." in output
    assert "256 done, 16 failed, 0 waiting" in cli("status", "out")[1]


def test_a_configuration_that_fails_on_some_seeds_is_never_called_the_best(cli, caplog):
    Path("mine.py").write_text(
        "import bfray\ndef mine(seen):\n    assert seen.t or seen.rng.random() > 0.3\n"
        "    return bfray.by_merit(seen, (seen.totals + 1) / (seen.counts + 2))\n"
    )
    wide = {"means": {"a": [0.1, 0.9], "b": [0.1, 0.9]}}
    results = run_inline(sweep(2000, 12, wide, policy=["mine:mine", "uniform", "gef"]))
    assert results.failures
    table = results.table("share_error")
    assert (table["share_error_mean"].arg_min(), table["share_error_mark"][0]) == (0, None)
    assert "may be the lucky ones" in caplog.text
    cli("report", "out")
    assert table["config_id"][0] not in pl.read_csv("out/figures/choices.csv")["config_id"]


def test_a_winner_that_broke_its_floor_is_not_offered_to_be_taken(cli):
    question = AFFORDABLE | {"such_that": AFFORDABLE["such_that"][:1]}
    run_inline(sweep(200, 32, LISTED, policy="ucb1", beta=[0, 0.4]) | {"question": question})
    assert re.search("The best is ucb1.* broke a floor in 32 of its 32", cli("status", "out")[1])


def test_a_configuration_that_lacks_the_objective_is_warned_of():
    source = asking({"minimize": "delay", "such_that": "regret <= 9"}, delay=["none", 10])
    assert "delay is no number in 6 configurations" in " ".join(read_sweep(source).notes)


def test_the_reports_baseline_is_the_best_earner_on_the_seeds_that_all_have(cli):
    run_inline(shipped_sweeps()["affordable"], overrides=["beta=[0, 0.04, 0.24]"])
    assert bfray.load("out").summary["expected_reward_mean"].arg_max() == 1  # on luckier seeds
    assert f"{bfray.load('out').runs.height} runs in all" in cli("status", "out")[1]
    assert cli("report", "out")[0] == 0
    assert pl.read_csv("out/figures/choices.csv")["is_baseline"].to_list() == [True, False, False]


def test_the_terminal_the_report_and_mlflow_lead_with_the_answer(cli, page):
    grid = 'policy = ["bf-mean", "uniform"]\n[question]\nminimize = "share_error"'
    file = sweep_file(grid, 300, 1024)
    assert "from 272 to 2,048 runs" in cli("plan", file)[1]
    uri = f"sqlite:///{Path('mlflow.db').absolute()}"
    status, output = cli("run", file, "--executor", "inline", "--out", "out", "--tracking-uri", uri)
    winner = bfray.load("out").answers["config_id"].item()
    lead = f"Take bf-mean ({winner}). It has the least share"
    assert (status, lead in output, "configurations open" in output) == (0, True, True)
    page.goto(Path("out/report.html").absolute().as_uri())
    assert page.locator("p").first.inner_text().startswith(lead)
    assert pl.read_csv("out/figures/race.csv")["standing"].to_list() == ["Leads", "Not better"]
    assert page.errors == []
    assert ("Warning" in output, Path("out/figures/race.png").exists()) == (False, True)
    client = mlflow.MlflowClient(uri)
    experiment = client.get_experiment_by_name("test")
    assert experiment.tags["mlflow.note.content"].startswith(f"**Answer:** {lead}")
    [run] = client.search_runs([experiment.experiment_id], "tags.`bfray.is_answer` = 'true'")
    assert run.data.tags["bfray.config_id"] == winner
    shutil.rmtree("out/figures")
    assert cli("compare", "out", "share_error", "--against", "policy=bf-mean")[0] == 0


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({}, "give one of minimize"),
        ({"minimize": "regret", "maximize": "reward"}, "give one of minimize"),
        ({"minimize": "shar_error"}, "Did you mean 'share_error'"),
        ({"minimize": "policy"}, "not a number in any configuration"),
        ({"maximize": "beta"}, "Add a condition"),
        ({"estimate": "regret", "each": ["merit"]}, "takes no such_that"),
        (FAIREST | {"within": "five"}, "within: 'five' is not allowed"),
        (FAIREST | {"confidence": 95}, "confidence: 95 is out of range"),
        (FAIREST | {"each": ["mreit"]}, "Did you mean 'merit'"),
        (FAIREST | {"such_that": ["__import__('os').abort()"]}, "is not a condition"),
        (FAIREST | {"such_that": ["regret <= 1 + 1"]}, "is not a condition"),
        (FAIREST | {"such_that": ["regert <= 1"]}, "Did you mean 'regret'"),
        (FAIREST | {"such_that": ["reward >= 98%"]}, "is no share"),
        (FAIREST | {"such_that": ["reward >= baseline"]}, "Say what it is"),
        (FAIREST | {"baseline": {"beta": 0.3}}, "no condition uses the baseline"),
        (AFFORDABLE, "baseline: no configuration has beta = 0"),
        (AFFORDABLE | {"baseline": {"policy": "bf-ucb"}}, "it is unclear.*Name a value of delta"),
    ],
)
def test_a_wrong_question_is_refused_before_anything_runs(question, message):
    with pytest.raises(InputError, match=rf"\[question\]: .*{message}"):
        run_inline(asking(question, policy=["bf-ucb", "ts"], delta=[0.1, 0.01]))
    assert not Path("out").exists()
