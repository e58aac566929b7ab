import numpy as np
import polars as pl
import pytest
from scipy import stats

import bfray
from tests.helpers import run_inline, sweep


def test_each_row_is_a_paired_test_and_the_family_is_corrected(study):
    table = study.compare("share_error", against={"policy": "bf-mean"})
    assert table.columns[:3] == ["config_id", "against_id", "environment"]
    assert table.columns[-8:] == [
        *("seeds", "difference", "low", "high"),
        *("p_value", "p_adjusted", "verdict", "seeds_needed"),
    ]
    assert table.height == 36
    runs = study.runs.sort("seed").partition_by("config_id", as_dict=True)
    for row in table.iter_rows(named=True):
        own, other = runs[row["config_id"],], runs[row["against_id"],]
        assert other["policy"][0] == "bf-mean"
        assert own["beta", "sizes", "uniform"].equals(other["beta", "sizes", "uniform"])
        test = stats.ttest_rel(own["share_error"], other["share_error"])
        expected = (*test.confidence_interval(), test.pvalue)
        assert (row["low"], row["high"], row["p_value"]) == pytest.approx(expected)

    rising = table.sort("p_value")
    steps = [p <= 0.05 / (36 - rank) for rank, p in enumerate(rising["p_value"])]
    clear = steps.index(False)
    assert 0 < clear < (rising["p_value"] < 0.05).sum()
    signs = np.where(rising["difference"][:clear] < 0, "lower", "higher")
    assert rising["verdict"].to_list() == [*signs, *["unclear"] * (36 - clear)]
    assert rising["seeds_needed"][:clear].count() == 0
    assert (rising["seeds_needed"][clear:] > 8).all()


def test_where_narrows_the_family(study):
    where = {"policy": "bf-eb", "beta": [0.05, 0.2], "sizes": (2, 2), "uniform": [0.1, 0.9]}
    table = study.compare("regret", {"policy": "bf-mean"}, where=where)
    assert table["common_beta"].to_list() == [0.05, 0.2]
    assert table["p_adjusted"].min() == pytest.approx(min(1, 2 * table["p_value"].min()))


@pytest.mark.parametrize(("seeds", "p_value"), [(3, 1), (1, None)])
def test_equal_runs_and_single_seeds_are_unclear(seeds, p_value):
    results = run_inline(sweep(200, seeds, policy="bf-mean", ceiling=["none", 0.99], order="turns"))
    row = results.compare("unserved", {"ceiling": "none"}).row(0, named=True)
    assert (row["verdict"], row["p_value"], row["seeds_needed"]) == ("unclear", p_value, None)


def test_only_shared_seeds_are_compared():
    run_inline(sweep(200, 4, policy="gef"))
    results = run_inline(sweep(200, 8, policy=["bf-mean", "gef"]))
    store = results._store
    gef = store.sweep.configs[1]
    store.parts.blocks[gef.id] = [b for b in store.parts.blocks[gef.id] if b.seeds.stop <= 4]
    row = results.compare("regret", {"policy": "bf-mean"}).row(0, named=True)
    means = results.runs.filter(pl.col("seed") < 4).group_by("policy").agg(pl.mean("regret"))
    means = dict(means.rows())
    assert (row["seeds"], row["difference"]) == (4, pytest.approx(means["gef"] - means["bf-mean"]))
    assert results.table("regret")["seeds"].to_list() == [8, 4]


@pytest.mark.parametrize(
    ("metric", "against", "words"),
    [
        ("regert", {"policy": "bf-eb"}, "Did you mean 'regret'"),
        ("regret", {"policy": "bf-ucb"}, "unclear .* Name a value of delta too"),
        ("regret", {"policy": "ts"}, "no configuration has policy = 'ts'"),
        ("regret", {"polcy": "ts"}, "Did you mean 'policy'"),
        ("regret", "policy=ts", "Give a dict"),
        ("regret", {}, "it is empty"),
        ("regret", {"environment": "e"}, "none is left"),
    ],
)
def test_bad_input_is_named(study, metric, against, words):
    with pytest.raises(bfray.InputError, match=words):
        study.compare(metric, against)


def test_the_command(study, cli):
    against = ["--against", "policy=bf-ucb", "--against", "delta=0.1"]
    where = ["--where", "beta=0.1", "--where", "beta=0.2", "--where", "policy=bf-eb"]
    status, output = cli("compare", study.out, "regret", *against, *where, "--out", "c.csv")
    assert status == 0
    assert "allow for 8 tests" in output
    expected = study.compare(
        "regret", {"policy": "bf-ucb", "delta": 0.1}, where={"beta": [0.1, 0.2], "policy": "bf-eb"}
    )
    columns = "config_id", "against_id", "difference", "verdict"
    assert pl.read_csv("c.csv")[columns].equals(expected[columns])
    assert cli("compare", study.out, "regret", "--against", "bf-eb")[0] == 2
