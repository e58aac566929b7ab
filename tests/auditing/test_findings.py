"""Fair random logs get no finding beyond chance, and droughts and excesses are found."""

from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bfray
from bfray.auditing.groups import BEYOND_CHANCE
from tests.auditing.helpers import cases, drought


@pytest.mark.parametrize(
    ("shares", "beta", "rounds"),
    [
        ([0.5, 0.5], "1/2", 100),
        ([0.5, 0.5], "1/2", 3000),
        ([0.3, 0.7], "1/5", 3000),
        ([0.21, 0.79], "1/5", 30_000),
        ([0.02, 0.98], "1/50", 1000),
        ([0.125] * 8, "1/10", 2000),
        ([0.05] * 20, "1/20", 5000),
    ],
)
def test_at_most_one_fair_log_in_twenty_has_a_finding(shares, beta, rounds):
    rng = np.random.default_rng(0)
    logs = (rng.choice(len(shares), rounds, p=shares) for _ in range(300))
    found = [{case.finding for case in cases(log, len(shares), beta)} for log in logs]
    assert np.mean([bool(findings & {*BEYOND_CHANCE}) for findings in found]) <= 0.05
    assert any("chance" in findings for findings in found)


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.9, 0.07, 0.03)])
def test_with_no_floor_given_a_steady_random_log_seldom_has_a_drought(shares):
    rng = np.random.default_rng(0)
    logs = (rng.choice(len(shares), 3000, p=shares) for _ in range(300))
    assert sum(any(case.drought for case in cases(log, len(shares), None)) for log in logs) <= 15


def test_a_drought_is_found_with_its_rounds():
    rng, errors = np.random.default_rng(0), []
    for start in rng.integers(0, 2700, 200):
        case = drought(rng, start)
        if case.finding == "drought":
            errors.append(abs(case.drought.first - start) + abs(case.drought.last - start - 300))
    assert len(errors) >= 190
    assert np.median(errors) < 30


def test_rows_of_one_time_have_no_order_for_the_finding():
    log = pl.DataFrame({"day": np.repeat(range(20), 200), "group": [*"a" * 100, *"b" * 100] * 20})
    by_row, by_day = (bfray.audit(log, 0.4, arm="group", time=t).groups for t in (None, "day"))
    assert by_row["finding"].to_list() == ["drought", "drought"]
    assert by_day["finding"].to_list() == ["held", "chance"]


@given(st.lists(st.integers(0, 1), min_size=1, max_size=30), st.integers(5, 9), st.booleans())
def test_a_ceiling_breaks_where_its_definition_says(groups, tenths, is_steady):
    ceiling = Fraction(tenths, 10)

    def is_over(t):
        excesses = [groups[s:t].count(0) - ceiling * (t - s) for s in range(t)]
        return excesses[0] >= 1 or (is_steady and max(excesses) >= 2)

    first = next(filter(is_over, range(1, len(groups) + 1)), None)
    assert cases(np.array(groups), 2, 0, ceiling, is_steady)[0].first_over == first


def test_a_group_is_over_only_beyond_chance(cli):
    rng = np.random.default_rng(0)
    fair = [cases(rng.integers(0, 2, 1000), 2, 0, "1/2")[0].finding for _ in range(200)]
    assert fair.count("over") <= 10 < fair.count("chance")
    shares = np.repeat([0.55, 0.95, 0.55], 500)
    log = pl.DataFrame({"group": np.where(rng.random(1500) < shares, "big", "small"), "arm": "x"})
    audit = bfray.audit(log, ceiling={"big": 0.7})
    assert dict(audit.groups["group", "finding"].rows())["big"] == "over"
    assert (audit.floors_held, audit.ceilings_held, audit.beyond_chance) == (True, False, True)
    log.write_csv("log.csv")
    status, output = cli(
        "audit", "log.csv", "--beta", 0, "--ceiling", 0.6, "--fail-on=beyond-chance"
    )
    assert (status, "big is over its ceiling" in output) == (1, True)
    assert "add up to 0.8" in cli("audit", "log.csv", "--ceiling", 0.4)[1]


def test_a_group_that_is_there_alone_may_pass_its_ceiling():
    log = pl.DataFrame({"group": [*"a" * 100, *"ba" * 50, "b"], "arm": "x"})
    assert not bfray.audit(log, 0, ceiling=0.6).ceilings_held
    assert bfray.audit(log, 0, ceiling=0.6, present="active").ceilings_held


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=12))
def test_rows_of_counts_are_checked_at_the_end_of_each_time(days):
    days = [(1, 1), *days]
    rows = [(t, name, n) for t, day in enumerate(days) for name, n in zip("ab", day, strict=True)]
    log = pl.DataFrame(rows, ["t", "arm", "n"], orient="row")
    groups = bfray.audit(log, 0.4, group="arm", time="t", count="n").groups
    got, rounds = np.cumsum(days, 0)[:, 0], np.cumsum(days, 0).sum(1)
    slack = got - 2 * rounds // 5
    assert groups["first_break"][0] == next(iter(rounds[slack < 0]), None)
    assert (groups["pulls"][0], groups["min_floor_slack"][0]) == (got[-1], slack.min())


def test_rows_that_are_left_out_are_counted_in_the_first_lines():
    rows = [
        ("a", "x"),
        ("b", "x"),
        ("", "x"),
        ("a", "y"),
        ("", "y"),
        ("a", ""),
        ("", ""),
        ("b", "z"),
    ]
    log = pl.DataFrame(rows, ["team", "agent"], orient="row").with_columns(ticket=pl.lit("t"))
    lines = str(bfray.audit(log, group="team", arm="agent")).splitlines()
    assert lines[1] == "3 of 8 rows are left out: 2 with no 'team', 1 with no 'agent'."
