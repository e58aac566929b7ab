"""The report says only what the seeds support."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from altair.utils.schemapi import debug_mode
from scipy import stats

from bfray.sweep.report import effects, growth
from bfray.sweep.report.differences import paired_differences
from bfray.sweep.report.figures import figures
from bfray.sweep.report.study import Study
from bfray.sweep.report.verdicts import Verdicts
from tests.helpers import run_inline, sweep

DESK = {"means": {"new": [0.5, 0.6], "senior": [0.6, 0.7, 0.8]}}


def study_of(source):
    return Study(run_inline(source)._store)


def claims_of(study):
    """Count the sole winners, the real effects and the bold differences."""
    winners = sum(row["rivals"] and not row["ties"] for row in Verdicts(study).choices())
    with debug_mode(False):
        changes = pl.concat(figure.data for figure in effects.effects(study))
    real = changes.filter((pl.col("change_low") > 0) | (pl.col("change_high") < 0)).height
    bold = sum(
        value > 0 if column.endswith("_low") else value < 0
        for row in paired_differences(study)
        for column, value in row.items()
        if column.endswith(("_low", "_high"))
    )
    return winners, real, bold


def test_equal_policies_seldom_yield_any_claim():
    """Each configuration is dealt ten of one policy's real runs, so that all are truly equal."""
    pool = study_of(sweep(300, 512, DESK, policy="bf-mean")).entries[0].finals
    study = study_of(sweep(300, 10, DESK, policy=["bf-mean", "bf-eb"], half_life=[1e6, 2e6, 3e6]))
    rng = np.random.default_rng(0)
    with_claims = 0
    for _ in range(200):
        for entry, runs in zip(study.entries, rng.choice(512, (6, 10)), strict=True):
            entry.finals = {name: values[runs] for name, values in pool.items()}
        with_claims += any(claims_of(study))
    assert with_claims <= 10


def test_real_differences_are_claimed():
    study = study_of(sweep(3000, 16, DESK, policy=["oracle", "gef", "bf-mean"], beta=[0.1, 0.4]))
    winners, real, bold = claims_of(study)
    assert winners == 2
    assert real > 0
    assert bold > 0


def test_a_tie_is_named_with_the_seeds_that_settle_it():
    def choice(seeds):
        source = sweep(500, seeds, DESK, policy="bf-mean", order=["random", "turns"])
        (row,) = Verdicts(study_of(source)).choices()
        return row

    few = choice(3)
    assert len(few["ties"]) == 1
    assert few["seeds_needed"] > 3
    enough = choice(4 * few["seeds_needed"])
    assert (enough["take"], enough["ties"]) == ("bf-mean, order=turns", [])


def test_unequal_seeds_are_compared_on_those_that_both_have():
    results = run_inline(sweep(500, 16, DESK, policy=["bf-mean", "gef", "ts"], beta=[0, 0.3]))
    study = Study(results._store)
    for entry, count in zip(study.entries, [16, 8, 4, 16, 1, 2], strict=True):
        entry.seeds = entry.seeds[:count]
        entry.finals = {name: values[:count] for name, values in entry.finals.items()}
    rows = paired_differences(study)
    assert [row["seeds"] for row in rows] == [4, 1, 8, 2]
    runs = results.runs.filter(pl.col("seed") < 4, common_beta=0)
    paired = stats.ttest_rel(*(runs.filter(policy=name)["regret"] for name in ("gef", "bf-mean")))
    interval = paired.confidence_interval(1 - 0.05 / 3 / 16)
    assert (rows[0]["regret_low"], rows[0]["regret_high"]) == pytest.approx(interval)
    assert any("ts" in row["ties"] for row in Verdicts(study).choices())  # One seed shows nothing.
    assert "effect_of_beta" in {figure.name for _, figure in figures(study)}


def test_no_beta_looks_free_for_being_the_smallest():
    def costs(beta):
        source = sweep(5000, 16, DESK, policy="bf-eb", beta=beta, floors="steady", order="turns")
        return pl.DataFrame(Verdicts(study_of(source)).beta_costs())

    worked_out = costs([0.1, 0.4])
    new, senior = 0.61 / 1.1, 1.49 / 2.1  # each team's mean reward when it is shared by merit
    expected = [beta * (senior - new) / senior for beta in (0.1, 0.4)]
    assert worked_out["cost_mean"].to_list() == pytest.approx(expected, rel=0.01)
    measured = costs([0, 0.1, 0.4])
    assert measured["cost_is"].to_list() == ["no floor", "measured", "measured"]
    assert measured["cost_mean"].to_list() == pytest.approx([0, *expected], abs=0.005)


def test_every_configuration_has_a_fitted_exponent():
    grid = {"beta": "linspace(0, 0.4, 8)", "delta": "geomspace(1e-4, 0.1, 8)"}
    results = run_inline(sweep(1000, 2, DESK, policy="bf-ucb", **grid))
    first = results.summary.row(0, named=True)
    curves = results.curves.filter(pl.col("run_id").str.starts_with(first["config_id"]))
    curve = curves.group_by("t").agg(pl.col("regret", "fairness_regret").mean()).sort("t")
    even = np.log(np.geomspace(100, 1000, 2000))
    for metric in "regret", "fairness_regret":
        late = curve.filter(pl.col("t") >= 100)
        slope = np.polyfit(even, np.interp(even, late["t"].log(), late[metric].log()), 1)[0]
        assert first[f"{metric}_exponent"] == pytest.approx(slope, abs=0.005)
    (figure,) = growth.growth_exponent(Study(results._store))
    assert figure.data["mean"].to_list() == results.summary["regret_exponent"].to_list()
    assert figure.data.height == 64
    assert run_inline(sweep(1000, 2, DESK, policy="ts")).summary["regret_exponent"][0] is None


def test_a_varied_environment_key_is_an_axis_and_no_list_of_worlds():
    grid = {
        "sizes": [[2, 2], [3, 3], [4, 4]],
        "horizon": [100, 200, 300],
        "uniform": [[0.1, 0.9], [0.3, 0.7], [0.4, 0.6]],
        "together": [["sizes", "horizon"]],
    }
    study = study_of(sweep(100, 2) | {"grid": {"policy": ["bf-mean", "gef"], "beta": 0.3} | grid})
    drawn = {figure.name: figure for _, figure in figures(study)}
    for key in "sizes", "uniform":
        assert drawn[f"effect_of_{key}"].data["value"].n_unique() == 3
    assert drawn["heat_map_regret"].data.height == 18
    assert "Held at uniform=[0.1, 0.9]" in drawn["group_pulls"].subtitle
    assert len({row["scenario"] for row in Verdicts(study).choices()}) == 9


def test_a_long_parameter_name_does_not_end_the_report():
    names = ["é" * 300 + "a", "é" * 300 + "b"]
    Path("mine.py").write_text(
        f"import bfray\ndef even(seen, {', '.join(names)}):\n"
        "    return bfray.by_merit(seen, 1.0 + 0 * seen.counts)\n"
    )
    parameters = {name: [1, 2] for name in names}
    run_inline(sweep(10, 1, policy="mine:even", policy_params=parameters), report=True)
    assert len(list(Path("out/figures").glob("effect_of_policy_*.png"))) == 2
