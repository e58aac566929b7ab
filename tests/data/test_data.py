from pathlib import Path

import numpy as np
import polars as pl
import pytest

from bfray import InputError
from bfray.sweep.spec.read import read_sweep
from tests.helpers import run_inline, sweep

LOG = "group,arm,reward\nné,007,0.5\nné,7,1\nNA,NA,0.25\nné,007,0\nNA,NA,0.25\n"


def read(content, **options):
    Path("data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    resolved = read_sweep(sweep(environment={"file": "data.csv", **options}))
    return resolved.configs[0].environment, "\n".join(resolved.notes)


def test_a_log_keeps_names_as_text():
    environment, _ = read(LOG)
    assert (environment.groups, environment.arms) == (("né", "NA"), ("007", "7", "NA"))
    assert environment.means.tolist() == [0.25, 1, 0.25]


@pytest.mark.parametrize(
    "saved",
    [
        LOG.encode("utf-8-sig"),
        LOG.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        LOG.encode("cp1252"),
        LOG.replace(",", ";").replace(".", ","),
        LOG.replace("group,arm,reward", " Group , ARM,Reward "),
        "Export of 1 May\n\n" + LOG,
        "sep=;\n" + LOG.replace(",", ";"),
        LOG.replace("né,7,1\n", "\n,,\nné,7,1\n") + "\n\n",
        LOG.replace("0.5", "50%").replace(",1\n", ",100 %\n").replace("0.25", "25%"),
        LOG.replace("né", '"né"').replace(",", ", "),
        LOG.replace("\n", ",\n"),
        LOG.replace("\n", "\r"),
        LOG.replace("é", "e\u0301"),
    ],
)
def test_a_file_as_people_save_it_equals_the_clean_one(saved):
    assert read(saved)[0].digest == read(LOG)[0].digest


def test_parquet_equals_csv():
    clean, _ = read(LOG)
    pl.read_csv("data.csv", schema_overrides={"arm": pl.String}).write_parquet("data.parquet")
    assert read(Path("data.parquet").read_bytes())[0].digest == clean.digest


@pytest.mark.parametrize(
    ("content", "options", "means"),
    [
        ("group,arm,mean\na,x,0.1\nb,x,7e-2\n", {}, [0.1, 0.07]),
        ('group,arm,trials,successes\na,x,"1,000",10\nb,y,8,2\n', {}, [0.01, 0.25]),
        ("group,arm,reward\na,x,TRUE\na,x,false\nb,x,True\n", {}, [0.5, 1]),
        ("group,arm,reward\na,x,1\na,x,5\nb,x,2\n", {"scale": [1, 5]}, [0.5, 0.25]),
        ("group,arm,reward\na,x,>50K\na,x,<=50K\nb,x,<=50K\n", {"success": ">50K"}, [0.5, 0]),
        ("group,arm,reward\na,x,1\na,x,-1.0\nb,x,0\n", {"success": 1, "missing": -1}, [1, 0]),
        ("group,arm,reward\nNA,x,1\nNA,x,NA\n", {"missing": {"reward": "NA"}}, [1]),
        ('group,arm,reward,note\na,x,1,"two\nlines, quoted"\n', {}, [1]),
        ("group,arm,trials,successes\na,x,1,1\nb,x,2,1\na,x,3,0\n", {"add_up": True}, [0.25, 0.5]),
        ("group,arm,ctr %\na,x,0.5\n", {"mean": "ctr %", "scale": [0, 100]}, [0.005]),
        ("group,arm,ctr %\na,x,0.5%\n", {"mean": "ctr %"}, [0.005]),
        ("s,j,y\na,x,1\nb,x,0\n", {"group": "s", "arm": "j", "reward": "y"}, [1, 0]),
    ],
)
def test_shapes_and_options(content, options, means):
    assert read(content, **options)[0].means.tolist() == means


def test_whatever_is_dropped_is_counted():
    environment, notes = read(LOG + "né,?,1\nné,?,0\nNA,NA,\n", missing="?", min_rows=2)
    assert environment.arms == ("007", "NA")
    assert "dropped 2 rows that are empty or marked missing in 'arm' (the first is row 7)" in notes
    assert "dropped 1 rows that are empty or marked missing in 'reward'" in notes
    assert "dropped 1 arms with fewer than 2" in notes


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LOG + "a,x,high\n", {}, "row 7, column 'reward': 'high' is not a number"),
        (LOG + "a,x,NaN\n", {}, "row 7, column 'reward'.*missing"),
        (LOG + "a,x,4\n", {}, "row 7, column 'reward'.*scale"),
        (LOG + "a,x,0,5\n", {}, "row 7 has 4 cells"),
        (LOG + 'a,"x,1\nb,y,0\n', {}, "row 7.*quote"),
        (LOG + "a,x,5%\n", {}, "column 'reward'.*lacks the %"),
        ("group;arm;reward\na;x;0,5\na;x;0.5\n", {}, 'both "," and "."'),
        ("group;arm;reward\na;x;1.234\n", {"scale": [0, 5000]}, "thousands or decimals"),
        (LOG.replace("reward", "rewrad"), {}, "Did you mean 'rewrad'"),
        ("group,arm,reward,Reward \na,x,1,0\n", {"reward": "REWARD"}, "several columns"),
        ("group,arm,mean,reward\na,x,1,0\n", {}, "more than one shape"),
        ("group,arm,mean\na,x,1\na,x,0\n", {}, "row 3, column 'arm'.*twice"),
        ("group,arm,trials,successes\na,x,3,1\na,x,3,1\n", {}, "row 3.*twice.*add_up"),
        ("group,arm,CTR (%)\na,x,0.8\n", {"mean": "CTR (%)"}, "row 2.*percentage or a fraction"),
        ("group,arm,trials,successes\na,x,3,4\n", {}, "row 2, column 'successes'.*more than"),
        ("group,arm,reward\na,x,yes\n", {"success": "won"}, "unknown success label 'won'"),
        ("group,arm,reward\nЖуков,x,1\n".encode("cp1251"), {}, "line 2.*set encoding"),
        ("group,arm,reward\n", {}, "no row"),
        ("", {}, "empty"),
        ("group;arm;trials;successes\na;x;100.0;4\n", {"decimal": ","}, "does not fit decimal"),
        ("group,arm,mean,\na,x,0,5\n", {}, "row 2 has a value past"),
        ('group\tarm\treward\tnote\na\tx\t1\t"so\na\tx\t0\t12"\n', {}, "row 2.*swallow"),
        (LOG + "a\0,x,1\n", {}, "line 7 holds a NUL"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, options, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(content, **options)


def test_a_row_of_totals_is_left_out_with_a_note():
    environment, notes = read(LOG + "Total,all,0.5\n")
    assert environment.digest == read(LOG)[0].digest
    assert "left out 1 rows of totals or placeholders (the first is row 7): ['Total/all']" in notes


def test_floors_that_depend_on_the_order_of_rows_are_spelt_out():
    assert "by position" not in read(LOG)[1]
    notes = read_sweep(sweep(environment={"file": "data.csv"}, beta=[[0.7, 0.2]])).notes
    assert "né 0.7, NA 0.2" in notes[-1]


def test_plan_shows_what_was_read(cli):
    read(LOG)
    Path("s.toml").write_text('horizon = 10\n[environments.e]\nfile = "data.csv"')
    status, output = cli("plan", "s.toml")
    assert status == 0
    assert "né: 2 arms, means 0.25 to 1" in output
    assert "0.25      007" in output


def test_each_arm_is_resampled_from_its_own_rewards_even_after_the_file_has_gone(cli):
    read(LOG)
    results = run_inline(sweep(20_000, 1, {"file": "data.csv"}))
    Path("data.csv").unlink()
    assert cli("trace", "out", results.runs["run_id"][0], "--out", "t.parquet")[0] == 0
    drawn = {arm: rows["reward"] for (arm,), rows in pl.read_parquet("t.parquet").group_by("arm")}
    assert {arm: set(r) for arm, r in drawn.items()} == {"007": {0, 0.5}, "7": {1}, "NA": {0.25}}
    assert drawn["007"].mean() == pytest.approx(0.25, abs=4 * 0.25 / np.sqrt(len(drawn["007"])))


def test_a_changed_file_is_never_answered_with_the_old_results():
    read(LOG)
    before = run_inline(sweep(environment={"file": "data.csv"}))
    read(LOG.replace("0.5", "0.9"))
    after = run_inline(sweep(environment={"file": "data.csv"}))
    assert (before.arms["mean"][0], after.arms["mean"][0]) == (0.25, 0.45)
