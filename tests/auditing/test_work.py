"""Fair shares that allow for presence, weights, kinds of work and slots."""

import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bfray
from bfray.auditing.figures import figures
from bfray.auditing.log import AuditLog, Spells
from bfray.auditing.offers import find_offers
from bfray.charts.render import spec_of
from bfray.sweep.spec.read import read_sweep

ACCUSED = ["too few", "too many"]


def by_arm(audit, column):
    return dict(audit.arms["arm", column].rows())


@given(st.integers(0, 1000))
def test_fair_shares_are_the_sum_of_each_rounds(seed):
    rng, groups = np.random.default_rng(seed), np.array([0, 0, 0, 1, 1])
    arms, kinds = rng.integers(0, 5, 30), rng.integers(0, 2, 30)
    is_there, does = rng.random((5, 30)) < 0.7, rng.random((5, 2)) < 0.6
    is_there[arms, range(30)] = does[arms, kinds] = True
    weights, merits = rng.uniform(0.5, 2, 5), rng.uniform(0.1, 1, 5)
    arm, edges = np.nonzero(np.diff(is_there, prepend=False, append=False))
    spells = Spells(arm[::2], edges[::2], edges[1::2], weights[arm[::2]])
    log = AuditLog("", ("a", "b"), tuple("vwxyz"), groups, arms, arms * 0.0, kinds=kinds)
    offers = find_offers(log, spells, log.by_arm(), does)
    claims = (
        (weights * merits)[:, None] * is_there * does[:, kinds] * (groups[:, None] == groups[arms])
    )
    assert offers.shares(merits) * offers.present == pytest.approx((claims / claims.sum(0)).sum(1))


def test_shifts_are_allowed_for_day_by_day():
    rng, rows = np.random.default_rng(0), []
    for day in range(1, 29):
        there = ["ana", "bo", "cy"] if day % 3 == 1 else ["ana", "bo"]
        for minute, agent in enumerate(rng.choice(there, 60)):
            # These evenings cross midnight in UTC.
            rows.append((f"2026-02-{day:02} {18 + minute // 30}:{minute % 30:02}-05:00", agent, 1))
    log = pl.DataFrame(rows, ["at", "arm", "reward"], orient="row")
    assert by_arm(bfray.audit(log, time="at", present="active"), "verdict")["cy"] == "too few"
    daily = bfray.audit(log, time="at", present="daily")
    assert set(daily.arms["verdict"]) == {"fair"}
    assert by_arm(daily, "fair_share")["cy"] == pytest.approx(10 / 28 / 3)


def test_a_weight_may_be_in_the_log_or_in_the_list_of_groups():
    log = pl.DataFrame({"arm": ["ana", "ana", "bo"] * 300, "reward": [1, 1, 1, 0, 0, 0] * 150})
    staff = pl.DataFrame({"arm": ["ana", "bo"], "group": "g", "FTE": [1.0, 0.5]})
    assert by_arm(bfray.audit(log), "verdict")["bo"] == "too few"
    for audit in (
        bfray.audit(log, groups_from=staff, weight="FTE"),
        bfray.audit(log.join(staff, "arm", maintain_order="left"), weight="FTE"),
    ):
        assert audit.arms["fair_share"].to_list() == pytest.approx([2 / 3, 1 / 3])
        assert set(audit.arms["verdict"]) == {"fair"}
    for weights, words in ([1, 2, 1], "differs from the weight"), ([1, 1, -1], "is not a weight"):
        with pytest.raises(bfray.InputError, match=words):
            bfray.audit(log.with_columns(w=pl.Series(weights * 300)), weight="w")


@pytest.mark.parametrize(("ana", "bo"), [("1", "0,5"), ("2,250", "1,125"), ("0,00002", "0,00001")])
def test_weights_in_the_list_of_groups_may_have_a_decimal_comma(ana, bo):
    Path("log.csv").write_text("arm;reward\n" + "ana;0,5\nana;0,5\nbo;0,5\n" * 300)
    Path("staff.csv").write_text(f"arm;group;FTE\nana;g;{ana}\nbo;g;{bo}\n")
    lookup = {"file": "staff.csv", "decimal": ","}
    audit = bfray.audit("log.csv", groups_from=lookup, weight="FTE", decimal=",")
    assert audit.arms["weight"].to_list() == [float(w.replace(",", ".")) for w in (ana, bo)]


def desk(rng, skills, easy_share, rounds=4000):
    """Only ana takes the hard 40%."""
    is_hard = rng.random(rounds) < 0.4
    is_ana = is_hard | (rng.random(rounds) < easy_share)
    means = np.where(is_ana, *skills) * np.where(is_hard, 1 / 6, 1)
    columns = {"arm": np.where(is_ana, "ana", "bo"), "kind": np.where(is_hard, "hard", "easy")}
    return pl.DataFrame(columns | {"reward": rng.binomial(1, means)})


def test_hard_work_is_allowed_for():
    rng = np.random.default_rng(0)
    log = desk(rng, (0.6, 0.6), 0.5)
    assert by_arm(bfray.audit(log), "verdict")["ana"] == "too many"
    audit = bfray.audit(log, kind="kind")
    assert by_arm(audit, "mean") == pytest.approx({"ana": 0.31, "bo": 0.6}, abs=0.03)
    assert by_arm(audit, "adjusted_mean") == pytest.approx({"ana": 0.4, "bo": 0.4}, abs=0.03)
    assert by_arm(audit, "fair_share")["ana"] == pytest.approx(0.7, abs=0.02)
    assert set(audit.arms["verdict"]) == {"fair"}
    weaker = by_arm(bfray.audit(desk(rng, (0.3, 0.6), 1 / 3), kind="kind"), "adjusted_mean")
    assert weaker["ana"] / weaker["bo"] == pytest.approx(0.5, abs=0.06)


def test_the_intervals_rest_only_on_work_that_was_shared():
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        log = desk(rng, (0.1, 0.9), 0.1, 3000)
        ana = bfray.audit(log, kind="kind").arms.filter(arm="ana")
        truth = 0.1 + 0.9 * (log["kind"] == "hard").mean()
        covered.append(ana["fair_share_low"][0] <= truth <= ana["fair_share_high"][0])
    assert np.mean(covered) >= 0.93
    apart = bfray.audit(desk(rng, (0.6, 0.6), 0), kind="kind")
    assert set(apart.arms["verdict"]) == {"unknown"}
    assert "share no kind of work" in apart.notes[-1]


def test_a_loose_scale_changes_no_verdict():
    rng = np.random.default_rng(0)
    arms = rng.choice(3, 900, p=[0.1, 0.35, 0.55])
    log = pl.DataFrame(
        {"arm": arms, "reward": rng.uniform(50, 150, 900) * np.array([2, 3, 5])[arms]}
    )
    tight, loose = (bfray.audit(log, scale=(0, top)).arms.sort("arm") for top in (750, 100_000))
    assert tight["verdict"].to_list() == loose["verdict"].to_list() == ["too few", "fair", "fair"]
    for end in "fair_share_low", "fair_share_high":
        assert loose[end].to_list() == pytest.approx(tight[end].to_list())
    coins = log.with_columns(reward=rng.binomial(1, log["reward"] / 750))
    width = (pl.col("fair_share_high") - pl.col("fair_share_low")).mean()
    assert loose.select(width).item() < bfray.audit(coins).arms.select(width).item() / 2


def pages(rng, count=3000):
    """All four arms are equally good, but w is mostly in the first slot and z in the last."""
    arms = np.argsort(rng.normal(range(4), 1.5, (count, 4)))[:, :3].ravel()
    slots = np.tile(range(3), count)
    clicks = rng.binomial(1, 0.3 * np.array([1, 0.5, 0.25])[slots])
    columns = {"group": np.where(arms < 3, "old", "new"), "arm": np.array([*"wxyz"])[arms]}
    return pl.DataFrame(columns | {"slot": slots + 1, "reward": clicks})


def test_slots_give_means_for_a_unit_of_attention_and_floors_on_exposure():
    log = pages(np.random.default_rng(0))
    assert bfray.audit(log, {"new": 0.1, "old": 0}).groups["finding"][1] != "short"
    audit = bfray.audit(log, {"new": 0.1, "old": 0}, slot="slot", slots=(1, 0.5, 0.25))
    assert audit.arms["mean"].to_list() == pytest.approx([0.3] * 4, abs=0.04)
    exposure = (0.5 ** (log.filter(group="new")["slot"] - 1)).sum()
    new = audit.groups.row(1, named=True)
    assert (new["exposure"], new["share"]) == pytest.approx((exposure, exposure / 5250))
    assert (new["finding"], by_arm(audit, "verdict")["w"]) == ("short", "too many")


def test_attention_is_estimated_with_an_interval_that_covers():
    rng, truth = np.random.default_rng(0), np.array([0.5, 0.25])
    tables = [bfray.audit(pages(rng, 1000), slot="slot").slots[1:] for _ in range(100)]
    assert np.mean([table["attention"] for table in tables], 0) == pytest.approx(truth, abs=0.02)
    covered = [(t["low"].to_numpy() < truth) & (truth < t["high"].to_numpy()) for t in tables]
    assert 0.92 <= np.mean(covered) < 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"slots": 3}, "Name that column with --slot"),
        ({"slot": "slot", "slots": (1, 0.5)}, "'3' is not a slot from 1 to 2"),
        ({"slot": "slot", "slots": (1, 0.5, 0)}, "attention of 0 is not allowed"),
        ({"present": "daily"}, "--time"),
        ({"present": "weekly"}, "'always', 'active' or 'daily'"),
    ],
)
def test_what_does_not_fit_is_refused(options, words):
    with pytest.raises(bfray.InputError, match=words):
        bfray.audit(pages(np.random.default_rng(0), 10), **options)


@pytest.mark.parametrize(
    ("name", "finding", "accused"),
    [("desk", "drought", ["gus", "hana"]), ("shop", "short", ["grove"])],
)
def test_the_sample_logs_show_the_faults_that_they_were_given(cli, name, finding, accused):
    command = cli("init", name)[1].partition("bfray audit")[2]
    assert cli("audit", *shlex.split(command), "--out", "out")[0] == 1
    findings = dict(pl.read_csv("out/groups.csv")["group", "finding"].rows())
    assert findings["new"] == finding
    arms = pl.read_csv("out/arms.csv").filter(pl.col("verdict") != "fair")
    assert sorted(arms["arm"]) == accused
    environment = read_sweep("out/sweep.toml").configs[0].environment
    assert (environment.has_weights, bool(environment.slots)) == (name == "desk", name == "shop")


def test_arms_with_no_weight_share_the_work_that_nobody_else_is_there_for():
    log = pl.DataFrame({"arm": [*"xy"] * 200, "weight": 0, "reward": [1, 1, 0, 0] * 100})
    assert bfray.audit(log, weight="weight").arms["fair_share"].to_list() == pytest.approx(
        [0.5] * 2
    )


def test_a_count_whose_sum_is_unknown_is_in_no_mean():
    log = pl.DataFrame({"arm": "x", "n": [100, 300], "won": [10, None]})
    for empty, row in (None, (400, 400, 0.025)), ("drop", (400, 100, 0.1)):
        arms = bfray.audit(log, count="n", reward="won", empty=empty).arms
        assert arms["pulls", "rewards", "mean"].row(0) == row


@pytest.mark.parametrize("time", [None, "day", "epoch", ["month", "day"]])
def test_the_charts_are_drawn_for_any_kind_of_time(time):
    day = np.arange(60) // 2
    log = pl.DataFrame({"group": [*"ab"] * 30, "arm": "x", "day": day, "month": 1})
    audit = bfray.audit(log.with_columns(epoch=1.7e9 + 86_400 * day), 0.3, time=time)
    x = audit.charts["shares"].to_dict()["spec"]["layer"][1]["encoding"]["x"]
    title = time if isinstance(time, str) else "Round"
    assert (x["title"], x["type"]) == (title, "temporal" if time == "epoch" else "quantitative")


def test_the_page_keeps_a_short_logs_times_apart():
    times = [f"2026-03-01 09:{minute:02}" for minute in range(60)]
    log = pl.DataFrame({"group": [*"ab"] * 30, "arm": "x", "at": times})
    audit = bfray.audit(log, 0.3, time="at")
    spec = spec_of(next(figures(audit._found)))
    assert {row["end"] - row["start"] for row in spec["datasets"]["table"][:59]} == {60_000}


def test_a_short_group_that_never_got_some_kind_is_pointed_out():
    log = desk(np.random.default_rng(0), (0.6, 0.6), 0.5)
    notes = bfray.audit(log, 0.4, group="arm", kind="kind").notes
    assert any("'bo' never got the kinds ['hard']" in note for note in notes)
