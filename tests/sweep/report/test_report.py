import logging
import re
import shutil
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from scipy import stats

from bfray.common.errors import Caution
from bfray.sweep.spec.read import read_sweep
from tests.helpers import CHECKOUT, run_inline, sweep
from tests.plugins.test_user_code import write_policy

PAPERS = {"regret", "policy_distance", "relative_reward", "group_pulls", "arm_pulls"}
ALWAYS = {"regret_parts", "price_of_fairness", "fairness_regret"} | PAPERS - {"relative_reward"}


def data(name):
    return pl.read_csv(f"out/figures/{name}.csv", infer_schema_length=None)


def open_report(page):
    """The names of the charts, once each is seen to have marks and nothing has gone wrong."""
    report = Path("out/report.html").absolute()
    page.goto(report.as_uri())
    page.wait_for_selector("body[data-drawn]")
    names = {chart.get_attribute("id") for chart in page.locator(".chart").all()}
    for name in names:
        assert page.locator(f"#{name} .role-mark path").count() > 0, name
        assert page.locator(f"#{name} .role-legend-title").count() > 0, name
        assert page.locator(f"#{name} svg.marks").bounding_box()["width"] < 1100, name
        assert Path(f"out/figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"out/figures/{name}.svg").read_text().startswith("<svg")
    assert page.errors == []
    assert page.requests_made == [report.as_uri()]
    assert report.stat().st_size < 10_000_000
    return names


def test_the_report_is_drawn_offline_with_tooltips_and_a_legend_that_filters(page):
    policies = ["bf-ucb", "ucb1", "gef"]
    run_inline(sweep(20_000, 4, policy=policies, beta=[0.1, 0.3], delta=[0.01, 0.1]), report=True)
    swept = {"growth_exponent", "effect_of_beta", "effect_of_delta", "heat_map_regret"}
    assert open_report(page) >= PAPERS | ALWAYS | swept
    assert "Negative regret means" in page.inner_text("body")
    bars = page.locator("#group_pulls .mark-rect.role-mark").first.locator("path")
    assert bars.count() == 6
    assert bars.first.bounding_box()["width"] > 20
    bars.first.hover()
    assert "bf-ucb" in page.locator("#vg-tooltip-element.visible").inner_text()
    page.locator("#group_pulls .role-legend-label").get_by_text("gef").click(force=True)
    page.wait_for_function(
        "n => n.childElementCount == 2", arg=bars.first.locator("..").element_handle()
    )
    assert bars.first.get_attribute("fill") == "#009E73"


def test_figures_and_tables_hold_the_numbers_of_single_configurations():
    results = run_inline(sweep(5000, 5, policy=["bf-ucb", "ucb1"], beta=[0.1, 0.3]), report=True)
    runs = results.runs.with_columns(pl.col("beta").list.first())
    ours, greedy = (runs.filter(policy=policy, beta=0.1) for policy in ("bf-ucb", "ucb1"))

    def check(row, samples, prefix="", level=0.95):
        expected = (samples.mean(), *stats.ttest_1samp(samples, 0).confidence_interval(level))
        assert [row[prefix + end][0] for end in ("mean", "low", "high")] == pytest.approx(expected)

    check(data("regret").filter(configuration="bf-ucb, β=0.1", round=5000), ours["regret"])
    ratios = ours["expected_reward"] / greedy["expected_reward"]
    check(data("relative_reward").filter(round=5000), ratios)
    together = 1 - 0.05 / 3 / 8  # The table has two rows of four metrics.
    check(
        data("paired_differences").head(1), greedy["regret"] - ours["regret"], "regret_", together
    )
    check(data("price_of_fairness").head(1), ours["least_group_share"], "share_")
    breach = data("floors").filter(configuration="ucb1, β=0.3")["worst_breach"][0]
    assert breach == -runs.filter(policy="ucb1", beta=0.3)["min_floor_slack"].min() > 0
    assert data("choices").select("yardstick", "take").rows() == [
        ("β=0.1", "bf-ucb"),
        ("β=0.3", "bf-ucb"),
    ]
    for chart in results.charts.values():
        assert chart.to_dict(validate=True)["spec"]["layer"]


def test_a_quota_is_named_and_priced_even_where_ucb1_has_not_learned(page):
    clicks = {"means": {"gold": [0.01, 0.02], "new": [0.005], "rest": [0.001]}}
    quota = {"gold": 0.7, "new": 0.2, "rest": 0}
    source = sweep(20_000, 2, clicks, policy=["bf-ts", "ucb1"], beta=quota)
    results = run_inline(source, report=True)
    (choice,) = data("choices").to_dicts()
    assert (choice["yardstick"], choice["cost_mean"]) == ("β=(gold 0.7, new 0.2)", 0)
    assert choice["below_best_arm_mean"] == pytest.approx(1 - choice["reward_per_round"] / 0.02)
    assert "bf-ts" in repr(results.allocator(choice["config_id"]))
    open_report(page)
    assert "lists the floors of gold, new, rest" in page.inner_text("body")


def test_the_growth_exponent_of_a_policy_that_never_learns_is_1():
    write_policy("0")
    run_inline(sweep(10_000, 2, policy="mine:Mine", beta=0), report=True)
    assert data("growth_exponent")["mean"][0] == pytest.approx(1)


def test_a_single_run_leaves_out_what_does_not_apply_and_keeps_the_users_files(page):
    run_inline(sweep(policy=["bf-ucb", "ucb1"]), report=True)
    Path("out/figures/mine.png").write_text("mine")
    run_inline(sweep(horizon=1, seeds=1), report=True)
    assert open_report(page) == ALWAYS
    assert not Path("out/figures/relative_reward.png").exists()
    assert Path("out/figures/mine.png").read_text() == "mine"


@pytest.mark.long
def test_500_configurations_with_20_groups_and_6000_arms_stay_small(page):
    environment = {"sizes": [300] * 20, "uniform": [0.2, 0.9]}
    grid = {"beta": [step / 500 for step in range(1, 26)], "delta": [0.001, 0.01, 0.05, 0.1, 0.5]}
    grid |= {"policy": ["bf-ucb", "mf"], "merit": ["linear", "affine(1)"]}
    assert run_inline(sweep(6100, 1, environment, **grid), report=True).runs.height == 500
    assert open_report(page) >= ALWAYS | {"effect_of_merit", "heat_map_regret"}


def test_names_stay_text(page):
    names = ["a.b", "R&D </script><script>alert(1)</script>", "=1+1", "<img src=x>\"'\\\x07"]
    environment = {"means": {name: [0.4, 0.7] for name in names}}
    source = sweep(beta=0.1) | {
        "name": names[1],
        "environments": dict.fromkeys(names[1:3], environment),
    }
    run_inline(source, report=True)
    open_report(page)
    assert page.inner_text("h1") == names[1]
    assert "a.b" in page.locator("#group_pulls").text_content()
    assert data("group_pulls")["group"].to_list()[:3] == ["a.b", names[1], "'=1+1"]


def test_long_names_are_cut_between_whole_characters_in_any_script(page):
    characters = ["🎉", "👩\u200d👩\u200d👧", "🇳🇿", "𠮷", "कि", "e\u0301"]
    names = [f"datum.value {character * 90}" for character in characters]
    names += ["constructor", "__proto__", "\ufffe"]
    environment = {"means": {name: [0.4, 0.7] for name in names}}
    run_inline(
        sweep(200, 2, environment, beta=0.1) | {"name": "a\xa0" + characters[1]}, report=True
    )
    open_report(page)
    labels = page.locator("#group_pulls .role-axis-label text").all_text_contents()
    for character, label in zip(characters, labels, strict=False):
        assert re.fullmatch(f"datum.value ({character})*…({character})+", label)
    assert labels[6:8] == names[6:8]
    assert data("group_pulls")["group"].to_list()[:8] == names[:8]


def break_the_drawing(monkeypatch, statement):
    """The drawing process runs this statement in place of making a PNG."""
    Path("broken").mkdir()
    Path("broken/sitecustomize.py").write_text(
        f"import os, vl_convert\ndef fail(*_, **__): {statement}\nvl_convert.svg_to_png = fail\n"
    )
    monkeypatch.syspath_prepend(Path("broken").absolute())
    monkeypatch.setattr(logging.getLogger("bfray"), "propagate", True)


def test_a_crash_while_drawing_costs_only_the_images(monkeypatch, caplog):
    break_the_drawing(monkeypatch, "os._exit(1)")
    run_inline(sweep(10, 1), report=True)
    for told in Path("out/report.html").read_text(), caplog.text:
        assert "figures/regret.png could not be drawn: the drawing process ended early" in told
    assert {path.suffix for path in Path("out/figures").iterdir()} == {".csv"}


def test_notes_are_shown_and_an_image_that_fails_costs_only_itself(monkeypatch, caplog):
    break_the_drawing(monkeypatch, "raise ValueError('no such glyph')")
    resolved = replace(read_sweep(sweep(10, 1)), notes=("a <plain> note", Caution("lost arms")))
    monkeypatch.setattr("bfray.sweep.api.read_sweep", lambda *_: resolved)
    run_inline({}, report=True)
    html = Path("out/report.html").read_text()
    assert "<li>a &lt;plain&gt; note</li>" in html
    assert "<b>Warning:</b> lost arms" in html
    for told in html, caplog.text:
        assert "figures/regret.png could not be drawn: no such glyph" in told
    assert {path.suffix for path in Path("out/figures").glob("regret.*")} == {".svg", ".csv"}


def test_a_sweep_in_which_everything_failed_says_so(page):
    write_policy("1 / 0")
    run_inline(sweep(policy="mine:Mine"), report=True)
    assert open_report(page) == set()
    assert "ZeroDivisionError" in page.inner_text(".notice")


def test_settings_that_only_some_configurations_have():
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", ".")
    blocks = [
        {"merit": ["linear", "my_ideas:above"], "merit_params": {"bar": [0.1, 0.2]}},
        {"confidence": ["paper", "kl"]},
        {"refresh": 0.1},
        {"policy": "my_ideas:Smoothed"},
        {"policy": "my_ideas:Smoothed", "policy_params": {"prior": 2}},
    ]
    results = run_inline(sweep(200, 2) | {"grid": blocks}, report=True)
    assert data("floors")["configuration"].n_unique() == results.summary.height == 7
    assert {"effect_of_confidence", "effect_of_refresh", "effect_of_merit_bar"} <= {*results.charts}
