import csv
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import bfray
from bfray.bandit.metrics import CURVES
from bfray.engines.settings import SETTINGS
from tests.helpers import TABLES, assert_same_tables, run_inline, sweep


@pytest.fixture
def results():
    return run_inline(sweep(seeds=4, policy=["bf-ucb", "ucb1"], sizes=[[3, 5], [2, 2]]))


def test_the_files_have_the_promised_columns_and_equal_the_frames(results):
    promised = {
        "runs": "config_id environment policy beta delta merit confidence optimism sizes horizon "
        f"seed cpu_seconds {' '.join(CURVES)}",
        "curves": f"t {' '.join(CURVES)}",
        "groups": "t group pulls floor policy_distance",
        "arms": "group arm mean pulls fair_share",
    }
    for name in TABLES:
        file = pl.read_parquet(f"out/{name}.parquet")
        assert {"run_id", *promised[name].split()} <= set(file.columns)
        assert_frame_equal(file, getattr(results, name), check_exact=True)
        assert_frame_equal(file, getattr(bfray.load("out"), name), check_exact=True)
    assert results.runs.schema["beta"] == pl.List(pl.Float64)
    assert results.runs.filter(policy="ucb1")["delta"].null_count() == 8
    assert json.loads(Path("out/manifest.json").read_text())["format_version"] == 4


def test_the_tables_agree_with_each_other(results):
    for run in results.runs.to_dicts():
        last = {"run_id": run["run_id"], "t": 2000}
        arms, groups = results.arms.filter(run_id=run["run_id"]), results.groups.filter(**last)
        assert results.curves.filter(**last).select(CURVES).row(0) == tuple(run[m] for m in CURVES)
        assert [arms.filter(group=g)["pulls"].sum() for g in groups["group"]] == [*groups["pulls"]]
        assert arms["arm"].to_list() == [str(i) for size in run["sizes"] for i in range(size)]
        assert groups["floor"].to_list() == [600, 600]
        assert run["expected_reward"] == pytest.approx((arms["mean"] * arms["pulls"]).sum())
        assert run["least_group_share"] == groups["pulls"].min() / 2000


def test_share_error_is_what_the_arms_got_against_their_fair_pulls(results):
    fair = pl.col("fair_share") * pl.col("pulls").sum().over("run_id", "group")
    errors = results.arms.with_columns(off=(pl.col("pulls") - fair).abs() / 4000)
    expected = errors.group_by("run_id", maintain_order=True).agg(pl.col("off").sum())["off"]
    assert results.runs["share_error"].to_list() == pytest.approx(expected.to_list())
    assert results.summary["share_error_mean"][0] == pytest.approx(expected[:4].mean())
    assert results.runs["unserved"].to_list() == [0] * 16


def test_every_setting_is_a_column_that_is_null_where_it_is_not_used(results):
    assert set(SETTINGS) <= {*results.runs.columns} & {*results.summary.columns}
    unused = results.runs.select("order", "ceiling", "capacity", "quota", "adjust").unique()
    assert unused.rows() == [("random", None, None, None, None)]
    assert "exposure" not in results.arms.columns + results.groups.columns


def test_policies_that_share_a_seed_face_the_same_means(results):
    means = results.arms.join(results.runs, on="run_id").group_by("seed", "sizes", "group", "arm")
    assert means.agg(pl.col("mean").n_unique(), pl.len()).select("mean", "len").unique().rows() == [
        (1, 2)
    ]


def test_the_summary_has_students_intervals(results):
    for row in pl.read_csv("out/summary.csv").to_dicts():
        regrets = results.runs.filter(config_id=row["config_id"])["regret"].to_numpy()
        expected = stats.ttest_1samp(regrets, 0).confidence_interval()
        assert (row["regret_low"], row["regret_high"]) == pytest.approx(expected)
        assert (row["seeds"], row["regret_mean"]) == (4, pytest.approx(regrets.mean()))


def test_one_seed_has_no_interval():
    assert run_inline(sweep(seeds=1)).summary["regret_low"].to_list() == [None]


def test_a_name_that_looks_like_a_formula_stays_text_in_csv():
    source = sweep() | {"environments": {"=1+1": {"means": {"@a": [0.5], "b": [0.6]}}}}
    assert run_inline(source).runs["environment"][0] == "=1+1"
    with Path("out/summary.csv").open() as file:
        assert next(csv.DictReader(file))["environment"] == "'=1+1"


def test_tables_written_in_many_blocks_from_many_parts_are_the_same(monkeypatch):
    run_inline(sweep(seeds=30, policy=["gef", "mf"]), "whole")
    monkeypatch.setattr("bfray.sweep.results.tables._CHUNK_BYTES", 150_000)
    monkeypatch.setattr("bfray.sweep.results.parts._PART_BYTES", 100_000)
    monkeypatch.setattr("bfray.sweep.results.blocks._MOST_BYTES_WITH_DETAILS", 100_000)
    run_inline(sweep(seeds=30, policy=["gef", "mf"]), "pieces")
    assert 5 < len(list(Path("pieces/store/runs").iterdir())) < 20
    assert_same_tables("whole", "pieces")


def test_a_trace_replays_the_stored_run(cli, results):
    run = results.runs.row(1, named=True)
    assert cli("trace", "out", run["run_id"], "--out", "all.parquet")[0] == 0
    assert cli("trace", "out", run["run_id"], "--out", "start.parquet", "--rounds", "1e2")[0] == 0
    trace = pl.read_parquet("all.parquet")
    assert trace.columns == ["t", "group", "arm", "reward"]
    assert np.array_equal(trace["t"], np.arange(1, 2001))
    assert trace["reward"].sum() == run["reward"]
    stored = results.arms.filter(run_id=run["run_id"]).select("group", "arm", "pulls")
    assert sorted(trace.group_by("group", "arm").len().rows()) == stored.rows()
    assert_frame_equal(pl.read_parquet("start.parquet"), trace.head(100))
    status, output = cli("trace", "out", "nonsense", "--out", "no.parquet")
    assert (status, "no run 'nonsense'" in output) == (2, True)
