"""What the report says of the decision: costs, paired effects, and a world that changes."""

import shutil

import polars as pl
import pytest
from scipy import stats

import bfray
from bfray.bandit.policies import POLICIES
from bfray.sweep.report import over_time, price
from bfray.sweep.report.study import Study
from bfray.sweep.report.verdicts import Verdicts
from tests.helpers import CHECKOUT, DRAWN, run_inline, sweep
from tests.sweep.report.test_report import data, open_report


def test_a_cost_is_split_by_knob_and_only_what_can_go_live_is_recommended():
    environment = {"means": {"weak": [0.2, 0.4], "strong": [0.4, 0.8]}}
    policies = ["oracle", "bf-mean", "ucb1", "ts"]
    runs = run_inline(sweep(10**5, 3, environment, policy=policies), report=True).runs
    [choice], own = data("choices").to_dicts(), runs.filter(policy="bf-mean")
    assert (choice["take"], choice["against"]) == ("bf-mean", "ts")
    # Shared by merit, the groups earn 1/3 and 2/3 a round.
    parts = [(0.8 - 2 / 3) / 0.8, 0.3 * (2 / 3 - 1 / 3) / 0.8, own["regret"].mean() / 10**5 / 0.8]
    assert [choice[f"{p}_cost_mean"] for p in ("merit", "floors", "learning")] == pytest.approx(
        parts
    )
    assert choice["below_best_arm_mean"] == pytest.approx(sum(parts))
    assert choice["wrong_arm_share"] == pytest.approx(own["fairness_regret"].mean() / 2e5)
    assert set(data("relative_reward")["policy"]) == set(policies) - {"ts"}


def test_a_changing_world_is_shown_by_stretch_and_its_remedies_by_paired_changes(page):
    changes = {"drift": {"every": 2000, "share": 0.5}, "absence": {"every": 700, "share": 0.5}}
    grid = {"half_life": ["none", 1000], "wait": [0, 50], "batch": [20, 200]}
    policies = ["bf-mean", "gef", "ucb1"]
    source = sweep(10_000, 4, DRAWN | changes, policy=policies, floors="steady", **grid)
    results = run_inline(source, report=True)
    by_stretch = {"share_by_stretch", "distance_by_stretch"}
    assert open_report(page) >= by_stretch | {f"effect_of_{key}" for key in grid}
    assert "every 2,000 rounds, each arm takes a new mean" in page.inner_text("body")
    assert by_stretch <= set(bfray.load("out").charts)

    runs = results.runs.filter(policy="bf-mean", batch="20", wait=0)
    plain, forgetful = runs.partition_by("half_life")
    name = pl.col("configuration") == "bf-mean, batch=20, half_life=none, wait=0"
    distances = data("distance_by_stretch").filter(name)["mean"]
    assert distances.sum() * 200 == pytest.approx(plain["fairness_regret"].mean())
    shares = data("share_by_stretch").filter(name, pl.col("panel").str.ends_with("few"))
    few = results.groups.join(plain, on="run_id").filter(t=10_000, group="few")
    assert shares["mean"].sum() * 100 == pytest.approx(few["pulls"].mean())
    assert (shares["mean"] >= shares["floor"] - 0.02).all()

    is_fairness = pl.col("panel").str.ends_with("fairness regret")
    [effect] = (
        data("effect_of_half_life").filter(is_fairness, policy="bf-mean", value="1,000").to_dicts()
    )
    paired = stats.ttest_rel(forgetful["fairness_regret"], plain["fairness_regret"])
    effects = pl.concat(data(f"effect_of_{key}").cast(pl.String) for key in grid)
    whiskers = effects.filter(pl.col("value") != pl.col("compared_with")).height
    assert (effect["change_low"], effect["change_high"]) == pytest.approx(
        paired.confidence_interval(1 - 0.05 / 3 / whiskers)
    )
    [choice] = data("choices").to_dicts()
    parts = [choice[f"{part}_cost_mean"] for part in ("merit", "floors", "learning")]
    assert min(parts[:2]) > 0
    assert sum(parts) == pytest.approx(choice["below_best_arm_mean"])
    widths = page.locator("#fairness_regret .mark-line.role-mark path").evaluate_all(
        "lines => lines.map(line => +line.getAttribute('stroke-width'))"
    )
    assert len(widths) == results.summary.height
    assert widths[:3] == sorted(set(widths), reverse=True)  # so that none hides an earlier one


def study_of(source):
    return Study(run_inline(source)._store)


def test_a_class_cannot_go_live_so_it_is_not_recommended():
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", ".")
    study = study_of(sweep(2000, 1, policy=["my_ideas:Smoothed", "gef"]))
    own, greedy = (entry.final("fairness_regret")[0] for entry in study.entries)
    assert own < greedy
    assert [choice["take"] for choice in Verdicts(study).choices()] == ["gef"]


def test_charts_of_many_policies_keep_shares_in_range_and_say_what_they_leave_out():
    study = study_of(
        sweep(100, 2, policy=list(POLICIES)) | {"environments": dict.fromkeys("abc", DRAWN)}
    )
    [prices] = price.price_of_fairness(study)
    assert prices.data["share_low"].min() == 0
    for draw in (over_time.regret, over_time.regret_parts):
        [figure] = draw(study)
        assert figure.data["panel"].n_unique() == 24
        assert f"24 of the {3 * len(POLICIES)} panels are shown" in figure.how_to_read
    [crowded] = over_time.fairness_regret(study)
    _, band, _ = crowded.chart.spec.layer
    assert band.mark.opacity * len(POLICIES) < 0.5


@pytest.mark.parametrize("floors", ["total", "steady"])
def test_regret_that_is_negative_from_banked_rounds_is_explained(floors):
    world = {"sizes": [1, 1], "uniform": [0, 1], "drift": {"every": 500, "share": 1}}
    study = study_of(sweep(10_000, 2, world, policy="oracle", floors=floors))
    [figure], is_banked = over_time.regret(study), floors == "total"
    assert (study.entries[0].final("regret").mean() < -100) == is_banked
    assert ("earlier lead" in figure.how_to_read) == is_banked
