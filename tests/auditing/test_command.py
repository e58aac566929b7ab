import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bfray
from bfray.common.errors import InputError
from bfray.common.limits import MAX_GROUPS
from tests.charts.helpers import assert_legends_answer, linked_files, open_on_a_phone
from tests.helpers import CHECKOUT, run_inline, sweep

# Group b is pulled in rounds 2, 9 and 10.
SMALL = pl.DataFrame(
    {"group": [*"abaaaaaabb"], "arm": [*"xzxyxxyxzz"], "reward": [1, 0, 1, 0, 1, 0, 1, 1, 1, 1]}
)


def written(frame=SMALL, name="log.csv"):
    frame.write_csv(name)
    return name


def random_log(groups, rounds=40_000):
    rng = np.random.default_rng(0)
    group, arm = rng.choice(groups, rounds), rng.integers(0, 3, rounds)
    reward = rng.binomial(1, 0.1 + 0.4 * arm)
    return pl.DataFrame({"group": group, "arm": np.array(["x", "y", "z"])[arm], "reward": reward})


def test_a_small_log_gives_the_numbers_worked_by_hand():
    audit = bfray.audit(written(), beta=0.3)
    columns = ["group", "share", "beta", "min_floor_slack", "worst_shortfall", "longest_gap"]
    assert audit.groups.columns[:7] == [*columns, "policy_distance"]
    assert audit.groups.select(*columns, "first_break", "last_break").rows() == [
        ("a", 0.7, 0.3, 1, 0.6, 2, None, None),
        ("b", 0.3, 0.3, -1, 1.8, 6, 7, 8),
    ]
    assert audit.arms.select("group", "arm", "pulls", "mean", "share").rows() == [
        ("a", "x", 5, 0.8, 5 / 7),
        ("a", "y", 2, 0.5, 2 / 7),
        ("b", "z", 3, 2 / 3, 1),
    ]
    assert not audit.floors_held
    assert not Path("results").exists()
    assert_frame_equal(bfray.audit(SMALL.to_pandas(), beta=0.3).groups, audit.groups)


@pytest.mark.parametrize(
    ("beta", "status", "words"),
    [
        ("0.2", 0, "Every floor held"),
        ("1/4", 1, "first in round 8 and last in round 8, and at worst fell 1 behind"),
        ("a=0.8,b=1/5", 1, "a: got 70% of the rounds"),
        ("{ a = 0.5, b = 0.2 }", 0, "Every floor held"),
        ("0.5,0.2", 0, "groups' order: a 0.5, b 0.2"),
        ("a=0.1,b=0.1,unserved=0.1", 1, "unserved: got 0% of the rounds"),
        ("a=0.1,B=0.1", 2, "Did you mean 'b'"),
        ("a=0.1,a=0.2", 2, "Name each group once"),
        ("0.6", 2, "add up to 1.2"),
        ("nan", 2, "beta"),
    ],
)
def test_the_exit_status_is_the_verdict(cli, monkeypatch, beta, status, words):
    monkeypatch.setattr("bfray.auditing.page.audit_page", lambda *_: b"")
    found, output = cli("audit", written(), "--beta", beta)
    assert found == status
    assert words in output
    assert Path("results/audit-log-csv/groups.csv").exists() == (status != 2)


def test_without_beta_it_gives_the_largest_floors_that_were_kept(cli):
    status, output = cli("audit", written())
    assert status == 0
    kept = dict(bfray.audit(SMALL).groups.select("group", "beta").rows())
    assert kept == {"a": 0.7, "b": 0.2499}  # a alone kept 0.7999, but the two must fit in 1
    assert "a: 0.7\n  b: 0.2499" in output
    assert bfray.audit(SMALL, kept).floors_held


def test_steady_floors_are_not_banked():
    log = pl.DataFrame({"group": [*"ab" * 5, *"a" * 20, *"b" * 10], "arm": "x"})
    log = pl.concat([log.head(10)] * 10 + [log.tail(30)])
    assert bfray.audit(log, 0.2).floors_held
    steady = bfray.audit(log, 0.2, floors="steady").groups
    assert steady["first_break"].to_list() == [130, 110]


def test_a_time_column_orders_the_rows_and_dates_the_breach():
    days = [f"{day}/03/2026" for day in range(8, 18)]
    mixed = SMALL.with_columns(Day=pl.Series(days)).sample(fraction=1, shuffle=True, seed=1)
    groups = bfray.audit(mixed, 0.3, time="day").groups.sort("group")
    assert_frame_equal(groups.drop("^.*_time$"), bfray.audit(SMALL, 0.3).groups)
    assert groups["first_break_time"].to_list() == [None, "14/03/2026"]


def test_missing_rewards_count_as_pulls_alone(cli):
    some = SMALL.with_columns(reward=pl.when(pl.col("reward") == 1).then(5))
    arms = bfray.audit(written(some), scale=(1, 5)).arms
    assert arms.select("pulls", "rewards", "mean").rows() == [(5, 4, 1), (2, 1, 1), (3, 2, 1)]
    assert bfray.audit(some, scale=(0, 5), empty="zero").arms["mean"][0] == 0.8
    cli("audit", written(), "--out", "out")
    status, output = cli("audit", written(SMALL.drop("reward")), "--beta", 0.2, "--out", "out")
    assert status == 0
    assert "no rewards" in output
    assert not Path("out/sweep.toml").exists()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.csv"], "cannot read"),
        (["log.csv", "--reward", "won"], "'won'"),
        (["log.csv", "--time", "arm"], "row 2, column 'arm'"),
        (["log.csv", "--merit", "lineal"], "Did you mean 'linear'"),
        (["log.csv", "--set", "scael=[1,5]"], "Did you mean 'scale'"),
        (["log.csv", "--set", "scale=[1,5]"], "row 3, column 'reward'"),
        (["log.csv", "--group", "team"], "--set KEY=VALUE"),
        (["log.csv", "--out", "."], "arms.csv is not from an audit"),
        (["log.csv", "--out", "log.csv/under"], "log.csv/under"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, arguments, words):
    written(), Path("arms.csv").write_text("mine")
    status, output = cli("audit", *arguments)
    assert status == 2
    assert words in output
    assert {path.name for path in Path().iterdir()} == {"log.csv", "arms.csv"}
    assert Path("arms.csv").read_text() == "mine"


def test_doubtful_logs_are_questioned():
    assert "sorted by group" in bfray.audit(random_log(["a", "b"]).sort("group")).notes[0]
    assert "a row for each decision" in bfray.audit(SMALL.unique("arm")).notes[0]
    assert "look alike" in bfray.audit(random_log(["new", "New"])).notes[0]
    with pytest.raises(InputError, match="groups at most"):
        bfray.audit(pl.DataFrame({"group": range(MAX_GROUPS + 1), "arm": "x"}))
    with pytest.raises(InputError, match="a list is no log"):
        bfray.audit([1])


def test_the_audit_of_a_trace_agrees_with_its_run(cli):
    results = run_inline(sweep(3000, 1, policy=["bf-ucb", "ucb1"]))
    for run in results.runs.to_dicts():
        cli("trace", "out", run["run_id"], "--out", f"{run['policy']}.parquet")
        audit = bfray.audit(f"{run['policy']}.parquet", 0.3)
        assert audit.groups["min_floor_slack"].min() == run["min_floor_slack"]
        assert audit.floors_held == (run["policy"] == "bf-ucb")


def test_the_suggested_sweep_runs_on_the_logs_arms_and_keeps_its_floors():
    audit = bfray.audit(random_log(["a", 'b "=']), {'b "=': 0.6, "c": 0, "*": 0}, out="audit")
    results = run_inline("audit/sweep.toml", overrides=["seeds=2"])
    assert not audit.floors_held
    assert results.runs.filter(pl.col("policy") != "ts")["min_floor_slack"].min() == 0
    assert results.arms["mean"][:6].to_list() == pytest.approx(audit.arms["mean"].to_list())
    earned = dict(results.runs.select("policy", pl.col("expected_reward") / 40_000).rows())
    assert earned["bf-eb"] == pytest.approx((0.01 + 0.25 + 0.81) / 1.5, abs=0.01)
    assert earned["gef-ts"] == pytest.approx(0.9, abs=0.01)


def test_a_failure_is_not_taken_for_a_broken_floor(cli):
    Path("faulty.py").write_text("def merit(mean):\n    raise KeyError('mine')\n")
    status, output = cli("audit", written(), "--merit", "faulty:merit")
    assert status == 2
    assert "KeyError: 'mine'" in output


def test_a_users_merit_sets_the_fair_shares():
    Path("mine.py").write_text("def square(mean):\n    return mean * mean\n")
    log = random_log(["a"])
    mine, built_in = (bfray.audit(log, merit=name).arms for name in ("mine:square", "power(2)"))
    assert_frame_equal(mine, built_in)


def test_the_suggested_sweep_finds_a_users_merit(cli):
    Path("mine.py").write_text("def square(mean):\n    return mean * mean\n")
    log = random_log(["a", "b"], 1000)
    bfray.audit(log, merit="mine:square", out="o")
    assert cli("plan", "o/sweep.toml")[0] == 0
    Path("other").mkdir()
    Path("other/mine.py").write_text("precious = 1\n")
    with pytest.raises(InputError, match=r"mine\.py is not from an audit"):
        bfray.audit(log, merit="mine:square", out="other")
    assert Path("other/mine.py").read_text() == "precious = 1\n"


def test_one_column_may_be_both_the_group_and_the_arm():
    days = [f"2026-03-{day:02}" for day in range(1, 21) for _ in "ab"]
    log = pl.DataFrame({"day": days, "team": [*"ab"] * 20, "stock": range(2, 42)})
    audit = bfray.audit(written(log), group="team", arm="team", time="day")
    assert audit.groups["pulls"].to_list() == [20, 20]


def test_the_page_is_drawn_offline_and_names_stay_text(page):
    names = ["</script><img src=x>", '=1+1 "q" \\ {{ 7*7 }}', "组👩‍👩‍👧" * 30]
    audit = bfray.audit(random_log(names), dict(zip(names, (0.5, "1/3", 0), strict=True)), out="o")
    page.goto(uri := Path("o/audit.html").absolute().as_uri())
    page.wait_for_selector("body[data-drawn]")
    for name, chart in audit.charts.items():
        assert chart.to_dict(validate=True)
        assert page.locator(f"#{name} .role-mark path").count() > 8
        assert page.locator(f"#{name} svg.marks").bounding_box()["width"] < 1100
    assert (page.errors, page.requests_made) == ([], [uri])
    assert all(name in page.inner_text("#group-table") for name in names)
    assert "too few" in page.inner_text("#arm-table")
    assert "'=1+1" in Path("o/groups.csv").read_text()
    assert {*tomllib.loads(Path("o/sweep.toml").read_text())["grid"][0]["beta"]} == {*names}


def test_the_page_gives_its_reasons_and_fits_a_phone(cli, page):
    cli("init", "desk")
    columns = {"group": "team", "arm": "agent", "reward": "solved", "time": "opened"}
    bfray.audit("desk_tickets.csv", 0.2, out="o", kind="priority", weight="fte", **columns)
    open_on_a_phone(page, "o/audit.html")
    assert "hard 47%" in page.locator("#arm-table tr", has_text="eli").inner_text()
    assert (
        "no work of the kind 'hard'" in page.locator("#arm-table tr", has_text="lena").inner_text()
    )
    assert "The longest gap is" in page.inner_text("body")
    assert linked_files(page, "o") == {"groups.csv", "arms.csv"}
    assert_legends_answer(page, "arms")


def test_the_page_has_one_figure_for_a_shortfall_and_no_floor_that_was_not_given():
    # After its lead of 3.5 pulls, b falls 26.5 further behind.
    log = pl.DataFrame({"group": [*"b" * 7, *"ab" * 5, *"a" * 53], "arm": "x"})
    audit = bfray.audit(log, 0.5, out="o")
    assert audit.groups.row(0, named=True)["worst_shortfall"] == 26.5
    html = Path("o/audit.html").read_text().partition("<script>")[0]
    assert "fell 23 behind" in html
    assert '<td class="n">23</td>' in html
    assert "26.5" not in html
    bfray.audit(log, out="o")
    assert "floor" not in Path("o/audit.html").read_text().partition("<script>")[0].lower()


def test_the_function_is_not_hidden_by_its_modules():
    code = "import bfray.auditing.table, bfray; from bfray import audit; print(audit.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "audit\n"


def test_the_manual_shows_what_the_audit_prints(cli, monkeypatch):
    monkeypatch.setattr("bfray.auditing.page.audit_page", lambda *_: b"")
    cli("init", "desk"), cli("init", "shop")
    manual = (CHECKOUT / "docs/guides/audit.md").read_text()
    examples = re.findall(r"```console\n\$ bfray (.*?)\n(.*?)```", manual, re.S)
    assert len(examples) == 2
    for command, printed in examples:
        assert printed in cli(*shlex.split(command))[1]
