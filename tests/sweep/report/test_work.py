"""The shipped sweeps of a desk, a shop and kinds of work, from the tables to the page."""

import polars as pl
import pytest

import bfray
from bfray.sweep.report.study import Study
from bfray.sweep.report.verdicts import Verdicts
from bfray.sweep.tracking.content import params, points
from tests.helpers import CHECKOUT, run_inline, sweep
from tests.sweep.report.test_report import data, open_report


def shipped(name, *overrides):
    return run_inline(CHECKOUT / f"sweeps/{name}.toml", report=True, overrides=overrides)


def in_mlflow(out="out"):
    store = bfray.load(out)._store
    config = store.sweep.configs[0]
    return params(config, 1), {key: value for key, value, _ in points(store, config)}


def test_the_desk_report_says_which_capacity_and_what_each_beta_costs(page, cli):
    runs = shipped("desk", "seeds=4", "grid.1.beta=[0.1, 0.4]").runs.filter(policy="bf-eb")
    assert "heat_map_unserved_share" in open_report(page)
    turns, choices = runs.filter(order="turns"), data("choices")
    least_error = runs.group_by("config_id", "beta", "capacity").agg(pl.col("share_error").mean())
    least_error = least_error.sort("share_error").unique(["beta", "capacity"], keep="first")
    assert set(least_error["config_id"]) <= set(choices["config_id"])
    chosen = runs.filter(pl.col("config_id").is_in(choices["config_id"].to_list()))
    unserved = chosen.group_by("capacity", "beta").agg(pl.col("unserved").mean() / 4000)
    unserved = unserved.group_by("capacity").agg(pl.col("unserved").max()).sort("capacity")
    assert data("capacities")["unserved_mean"].to_list() == pytest.approx([*unserved["unserved"]])
    enough = unserved.filter(pl.col("unserved") < 0.01)["capacity"][0]
    assert 1 < enough < 4
    row = page.locator("tr", has_text="Take this one")
    assert row.locator("td").nth(1).inner_text() == str(enough)
    low, high = chosen.filter(capacity=enough).sort("beta").partition_by("beta")
    cost = 1 - high["expected_reward"].mean() / low["expected_reward"].mean()
    low_cost, high_cost = data("beta_costs")["cost_mean"]
    assert low_cost > 0.01
    assert 1 - (1 - high_cost) / (1 - low_cost) == pytest.approx(cost, abs=0.003)
    full = page.locator("#floors-kept + div tr", has_text="β=0.4, order=turns, capacity=1")
    assert "since a group is owed nothing while all its arms are full" in full.inner_text()

    words = "a decision stays open for 20 rounds on average", "senior/7 has 0.5"
    logged, metrics = in_mlflow()
    plan = cli("plan", CHECKOUT / "sweeps/desk.toml")[1]
    for text in page.inner_text("body"), logged["world"], plan:
        assert all(each in text for each in words)
    assert (logged["order"], logged["capacity"], metrics["setting.capacity"]) == ("turns", "1", 1)
    first = turns.filter(config_id=runs["config_id"][0])
    for name in "unserved", "share_error":
        assert metrics[f"summary.{name}_mean"] == pytest.approx(first[name].mean())
    assert cli("trace", "out", first["run_id"][0], "--out", "trace.parquet")[0] == 0
    assert pl.read_parquet("trace.parquet")["t"].n_unique() == 4000 - first["unserved"][0]


def test_the_shop_report_shows_who_gets_which_slots(page, cli):
    results = shipped("shop", "seeds=1", "horizon=2000", "grid.1.beta=[0.1, 0.4]")
    assert "slots_by_group" in open_report(page)
    assert "a page of 5 slots" in page.inner_text("body")
    run, attention = results.runs.row(1, named=True), [1.0, 0.63, 0.5, 0.43, 0.39]
    assert cli("trace", "out", run["run_id"], "--out", "trace.parquet")[0] == 0
    trace = pl.read_parquet("trace.parquet")
    assert trace.group_by("t").agg("slot")["slot"].unique().to_list() == [[1, 2, 3, 4, 5]]
    trace = trace.with_columns(
        exposure=pl.col("slot").replace_strict(range(1, 6), attention, return_dtype=float)
    )
    arms = results.arms.filter(run_id=run["run_id"])
    groups = results.groups.filter(run_id=run["run_id"], t=2000)
    traced = trace.filter(group="new")["exposure"].sum()
    stored = [table.filter(group="new")["exposure"].sum() for table in (arms, groups)]
    assert stored == pytest.approx([traced] * 2, abs=2)
    assert arms["pulls"].sum() == 5 * 2000
    slots = data("slots_by_group").filter(panel="bf-eb, β=0.4", group="new")
    assert (slots["share"] * slots["attention"]).sum() * 2000 == pytest.approx(traced, abs=2)
    shares = data("group_pulls").filter(policy="bf-eb")
    assert shares["floor"].to_list() == pytest.approx([0.1, 0.1], abs=1e-3)
    assert in_mlflow()[1]["pull_share.new"] == pytest.approx(shares["mean"][0])


def test_only_runs_with_slots_have_an_exposure():
    plain = {"means": {"a": [0.5, 0.6], "b": [0.7]}}
    both = {"environments": {"plain": plain, "pages": plain | {"slots": [1, 0.5]}}}
    results = run_inline(sweep(50, 1, policy="bf-mean") | both)
    assert results.arms["exposure"].is_null().to_list() == [True] * 3 + [False] * 3
    assert results.arms["exposure"].sum() == pytest.approx(75)
    assert results.runs["order"].to_list() == ["random", None]


def test_the_kinds_report_shows_what_ignoring_them_costs(page, cli):
    results = shipped("kinds", "seeds=4")
    assert open_report(page) >= {"arms_by_adjust", "effect_of_adjust"}
    assert "only agents/0 may do it" in page.inner_text("body")
    assert [*data("choices")["take"]] == ["bf-eb, adjust=true"]
    adjusted, ignored = data("arms_by_adjust").filter(arm=0).to_dicts()
    own = results.arms.join(results.runs, on="run_id").filter(arm="0", adjust=False)
    assert ignored["mean"] == pytest.approx(own["pulls"].mean() / 10_000)
    assert ignored["high"] < adjusted["low"] < adjusted["fair_share"] + 0.01
    assert cli("trace", "out", results.runs["run_id"][0], "--out", "trace.parquet")[0] == 0
    assert set(pl.read_parquet("trace.parquet").filter(kind="hard")["arm"]) == {"0"}


def test_the_cost_of_a_ceiling_is_not_put_down_to_learning():
    environment = {"means": {"weak": [0.2, 0.4], "strong": [0.4, 0.8]}}
    source = sweep(10**5, 2, environment, policy="bf-mean", beta=0.1, ceiling=["none", 0.6])
    free, capped = Verdicts(Study(run_inline(source)._store)).choices()
    assert (free["yardstick"], capped["yardstick"]) == ("β=0.1, ceiling=none", "β=0.1, ceiling=0.6")
    # Shared by merit, the groups earn 1/3 and 2/3 a round.
    for choice, weak_share in (free, 0.1), (capped, 0.4):
        assert choice["floors_cost_mean"] == pytest.approx(weak_share / 3 / 0.8, abs=1e-4)
        assert abs(choice["learning_cost_mean"]) < 0.005


def test_drawn_means_keep_their_weights_for_a_trace(cli, caplog):
    environment = {"groups": ["a"], "sizes": [2], "uniform": [0.5, 0.5], "weights": {"a": [1, 0.2]}}
    run = run_inline(sweep(500, 1, environment, policy="oracle")).runs.row(0, named=True)
    assert cli("trace", "out", run["run_id"], "--out", "trace.parquet")[0] == 0
    assert pl.read_parquet("trace.parquet").filter(arm="1").height < 150
    assert "not the stored run" not in caplog.text
