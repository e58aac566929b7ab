"""The audit says only what a log shows. Each small invented export stands for a kind of mistake."""

import shlex
import shutil
import tomllib
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import bfray
from bfray.auditing.table import read_table
from bfray.sweep.spec.read import read_sweep

TICKETS = {"arm": "assigned_to", "reward": "made_sla", "time": "opened_at"}
ADS = {"group": "channel", "arm": "ad", "time": "day", "count": "impressions", "reward": "clicks"}
SHARED = {"arm": "agent", "count": "tickets", "reward": "on_time", "present": "always"}


@pytest.fixture(autouse=True)
def _exports(_in_a_scratch_folder, monkeypatch):
    shutil.copytree(Path(__file__).with_name("exports"), ".", dirs_exist_ok=True)
    monkeypatch.setattr("bfray.auditing.page.audit_page", lambda *_: b"")


def by_arm(audit, column):
    return dict(audit.arms["arm", column].rows())


def speaks_of_ids(audit):
    return [note for note in audit.notes if "looks like an id" in note]


def environment_of(sweep_file):
    return tomllib.loads(Path(sweep_file).read_text())["environments"]["data"]


def test_an_id_that_repeats_is_a_warning_and_its_last_row_counts(cli):
    (warning,) = speaks_of_ids(bfray.audit("history_rows.csv", **TICKETS))
    assert "'ticket'" in warning
    options = "--arm assigned_to --reward made_sla --time opened_at --id ticket --out out"
    _, output = cli("audit", "history_rows.csv", *options.split())
    assert "Warning" not in output
    assert pl.read_csv("out/arms.csv")["arm", "pulls", "mean"].rows() == [
        ("Odile", 10, 1),
        ("Piet", 10, 0),
    ]


def test_a_sweep_takes_an_id_too():
    data = {"file": "history_rows.csv", "group": False, "arm": "assigned_to", "reward": "made_sla"}
    unnamed = read_sweep({"horizon": 100, "environments": {"e": data}})
    assert any("looks like an id" in note for note in unnamed.notes)
    named = read_sweep({"horizon": 100, "environments": {"e": data | {"id": "ticket"}}})
    assert named.configs[0].environment.means.tolist() == [1, 0]


@pytest.mark.parametrize("is_newest_first", [False, True])
def test_the_latest_row_of_an_id_counts_wherever_it_stands(is_newest_first):
    rows = [("A1", 1, "ann", 0), ("B2", 2, "bob", 1), ("A1", 3, "cy", 1), ("", 4, "ann", 0)]
    log = pl.DataFrame(rows, ["ref", "at", "arm", "reward"], orient="row")
    audit = bfray.audit(log.reverse() if is_newest_first else log, id="ref", time="at")
    assert by_arm(audit, "mean") == {"ann": 0, "bob": 1, "cy": 1}
    assert audit.arms["pulls"].sum() == 3


def test_an_id_is_known_by_its_rows_whatever_it_is_called():
    rng = np.random.default_rng(0)
    work = np.arange(200).repeat(rng.integers(1, 5, 200))
    agents = rng.integers(0, 8, 200)
    columns = {"arm": agents[work], "reward": rng.integers(0, 2, len(work))}
    updates = pl.DataFrame(columns | {"Vorgang": [f"V-{1000 + number}" for number in work]})
    assert "'Vorgang'" in speaks_of_ids(bfray.audit(updates))[0]
    # A customer comes back too, but then to any agent.
    customers = [f"K-{number}" for number in rng.integers(1000, 1200, len(work))]
    assert not speaks_of_ids(bfray.audit(pl.DataFrame(columns | {"Kunde": customers})))


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("made_up_floor.csv", "got 14.3% of the rounds, against its usual share of 75%"),
        ("drought_wording.csv", "got 1.24% of the rounds, against its usual share of 96.8%"),
    ],
)
def test_with_no_floor_given_a_dip_is_set_against_the_usual_share(file, words):
    text = str(bfray.audit(file, **ADS))
    assert words in text
    assert "floor" not in text


def test_rare_names_claim_no_share_and_that_is_said_first():
    audit = bfray.audit("shared_tickets.csv", **SHARED)
    lines = str(audit).splitlines()
    assert lines[1].startswith("24 of 27 arms are rare")
    assert "20 seem to name several arms" in lines[2]
    assert "min_rows" in lines[3]
    common = audit.arms.filter(pl.col("pulls") == 100)
    assert common["verdict"].to_list() == ["fair"] * 3
    assert common["fair_share"].to_list() == pytest.approx(common["share"].to_list())


@pytest.mark.parametrize(("min_rows", "arms", "verdict"), [(1, 27, "too many"), (10, 3, "fair")])
def test_min_rows_settles_which_names_are_arms(min_rows, arms, verdict):
    audit = bfray.audit("shared_tickets.csv", min_rows=min_rows, **SHARED)
    assert audit.arms.height == arms
    assert by_arm(audit, "verdict")["Ilse"] == verdict


def test_the_rows_of_a_summary_are_no_order_of_time():
    audit = bfray.audit("summary_no_time.csv", arm="agent", count="tickets", reward="solved")
    assert by_arm(audit, "verdict")["Ada"] == "too many"
    assert by_arm(audit, "fair_share")["Ada"] == pytest.approx(0.5 / (0.5 + 0.8 + 0.82))


def test_a_headline_says_when_it_rests_on_a_doubtful_order():
    log = pl.DataFrame({"group": ["a"] * 200 + ["b"] * 200}).with_columns(arm="group")
    headline = str(bfray.audit(log, beta=0.3)).splitlines()[1]
    assert headline.startswith("In the file's order, which may not be that of time")


def test_a_suggestion_leaves_open_what_the_file_does_not_settle(cli):
    _, output = cli("audit", "first_label.csv")
    assert "['Lost', 'Invoice settled']" in output
    command = shlex.split(output.splitlines()[-1])
    assert "--group" not in command
    assert command[command.index("--success") + 1] == "..."
    assert cli(*command[1:])[0] == 2
    cli("init", "first", "--from", "first_label.csv")
    assert not {"success", "group"} & environment_of("first.toml").keys()


@pytest.mark.parametrize("options", [[], ["--arm", "nobody"]])
def test_an_error_lists_every_column(cli, options):
    titles = [f"a long title of column {number}" for number in range(60)]
    pl.DataFrame({title: ["x", "y"] for title in titles}).write_csv("wide.csv")
    status, output = cli("audit", "wide.csv", *options)
    assert status == 2
    assert [title for title in titles if title not in output] == []


def test_the_suggested_sweep_keeps_every_arm(cli):
    cli("audit", "no_groups.csv", "--arm", "agent", "--reward", "solved", "--out", "out")
    _, plan = cli("plan", "out/sweep.toml")
    assert "4 arms" in plan
    assert "Warning" not in plan


def test_a_header_may_start_with_an_empty_cell(cli):
    audit = bfray.audit("index_column.csv", arm="org:resource", reward="case:done")
    assert audit.arms["pulls"].sum() == 24
    assert "'org:resource'" in cli("audit", "index_column.csv")[1]
    cli("init", "jobs", "--from", "index_column.csv")
    assert '"org:resource"' in Path("jobs.toml").read_text()


def test_counts_are_known_by_their_ratio(cli):
    cli("init", "ads", "--from", "ad_report_pt.csv")
    keys = environment_of("ads.toml")
    assert (keys["trials"], keys["successes"], keys.get("mean")) == ("Impr.", "Cliques", None)


def test_a_note_names_the_cure_for_open_work():
    options = {"arm": "agent", "reward": "stage", "success": "Won"}
    notes = bfray.audit("open_deals.csv", **options).notes
    assert any("'In progress'" in note and "missing = " in note for note in notes)
    cured = bfray.audit("open_deals.csv", missing={"reward": ["In progress"]}, **options)
    closed = pl.read_csv("open_deals.csv").filter(pl.col("stage") != "In progress")
    assert cured.arms["rewards"].sum() == closed.height


def test_a_key_that_is_set_is_not_advised():
    options = {"arm": "ad", "count": "clicks", "reward": "sales", "time": "day"}
    assert 'empty = "zero"' in " ".join(bfray.audit("blank_clicks.csv", **options).notes)
    assert "zero" not in " ".join(bfray.audit("blank_clicks.csv", empty="zero", **options).notes)


def test_durations_in_another_language():
    options = {"arm": "agent", "reward": "took", "scale": [0, 200_000]}
    seconds = read_table("duration_words_pt.csv", options, False).rewards[:4] * 200_000
    assert seconds.tolist() == pytest.approx([180, 3900, 40, 2 * 86_400 + 3600 + 540])


def test_any_character_may_be_the_delimiter():
    audit = bfray.audit("currency_delimiter.csv", arm="agent", reward="solved", delimiter="¤")
    assert by_arm(audit, "pulls") == {"Vik": 6, "Wanda": 6}


def test_millions_are_not_taken_for_minutes():
    with pytest.raises(bfray.InputError, match=r"'1\.5M' could be millions or minutes"):
        bfray.audit("money.csv", group="team", arm="agent", reward="deal", scale=[0, 3_000_000])


@pytest.mark.parametrize(
    ("file", "arms"),
    [
        ("weekday.csv", "ann bob ann"),
        ("far_date.csv", "ann bob bob"),
        ("zones.csv", "bob ann bob"),
        ("clock_change.csv", "bob bob ann"),
    ],
)
def test_rows_come_in_the_order_of_their_times(file, arms):
    log = read_table(file, {"group": "team", "arm": "agent", "time": "at"}, False)
    assert [log.arm_names[arm] for arm in log.arms] == arms.split()
    assert any("far from the other dates" in note for note in log.notes) == ("far" in file)


def test_a_workbooks_dates_are_printed_as_dates():
    import xlsxwriter

    with xlsxwriter.Workbook("log.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["day", "arm", "reward"])
        for row in 1, 2, 3:
            serial = (date(2026, 3, row) - date(1899, 12, 30)).days
            sheet.write_row(row, 0, [serial, "ann", 1])
    assert "from 2026-03-01 to 2026-03-03" in str(bfray.audit("log.xlsx", time="day"))


def test_a_workbooks_negative_duration_keeps_its_sign():
    import xlsxwriter

    with xlsxwriter.Workbook("log.xlsx") as book:
        sheet = book.add_worksheet()
        clock = book.add_format({"num_format": "[h]:mm:ss"})
        sheet.write_row(0, 0, ["arm", "late"])
        for row, minutes in enumerate([-5, 10, -90], 1):
            sheet.write(row, 0, f"agent {row}")
            sheet.write_number(row, 1, timedelta(minutes=minutes) / timedelta(days=1), clock)
    rewards = read_table("log.xlsx", {"reward": "late", "scale": [-6000, 6000]}, False).rewards
    assert (rewards * 12_000 - 6000).tolist() == pytest.approx([-300, 600, -5400])


@pytest.mark.parametrize(
    ("zone", "hours_behind"),
    [("Etc/GMT+5", 5), ("Etc/GMT-3", -3), ("America/Port-au-Prince", 5), ("GMT+5", -5)],
)
def test_a_zones_offset(zone, hours_behind):
    log = pl.DataFrame({"arm": "ann", "at": [f"2026-01-05 12:00 {zone}", "2026-01-09 12:00 UTC"]})
    moment = read_table(log, {"time": "at"}, False).moments[0]
    assert moment == datetime(2026, 1, 5, 12 + hours_behind)
