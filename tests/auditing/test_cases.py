"""Small invented stand-ins for real exports, each with its right result."""

import shlex
import shutil
import tomllib
from pathlib import Path

import polars as pl
import pytest

from bfray.sweep.spec.read import read_sweep

TEAMS = "--group team --arm agent"
ADS = "daily_report.csv --group campaign --arm ad --time day --beta 0.3"
NEWEST = f"newest_first.csv {TEAMS} --beta new=0.3,old=0"
JOINER = f"late_joiner.csv {TEAMS} --reward solved --time day"
LATE = f"late_group.csv {TEAMS} --time day --beta 0.3"
MISSED = "missed_flag.csv --group channel --arm worker --reward missed"
DROUGHT, UNIFORM = "drought.csv --time day --beta 0.2", f"uniform.csv {TEAMS} --beta 0.1"
TURK = "--group HITTypeId --arm WorkerId"


@pytest.fixture(autouse=True)
def _cases(_in_a_scratch_folder, monkeypatch):
    shutil.copytree(Path(__file__).with_name("cases"), ".", dirs_exist_ok=True)
    monkeypatch.setattr("bfray.auditing.page.audit_page", lambda *_: b"")


@pytest.mark.parametrize(
    ("command", "status", "words"),
    [
        ("arm_named_suma.csv --beta 0.2", 1, "new is short of its floor, with 2.44% against 20%"),
        ("lost_labels.csv --beta new=0.25,senior=0", 1, "new is under its floor, with 10%"),
        ("tiers.csv --beta tier3=0.2,*=0.1", 1, "It resembles 'tier2'"),
        (ADS, 2, "--count impressions"),
        (f"{ADS} --set guess=false", 0, "20 rounds"),
        (f"{ADS} --count impressions", 1, "campaign small is short of its floor, with 1%"),
        (NEWEST, 0, "Warning: 'created' runs backwards"),
        (f"{NEWEST} --time created", 1, "first in round 4 (2026-01-04 10:00)"),
        (f"date_and_time.csv {TEAMS} --time Time --beta 0.4", 2, "the dates are in 'Date'"),
        (f"date_and_time.csv {TEAMS} --time Date --time Time --beta 0.4", 0, "Every floor held"),
        (f"date_and_time.csv {TEAMS} --time Time --time Date --beta 0.4", 0, "Every floor held"),
        ("zones.csv --time at --beta new=0.5,old=0", 0, "Every floor held"),
        (DROUGHT, 1, "arms.\neast had a drought from 2026-03-03 to 2026-03-11.\n"),
        (f"{DROUGHT} --fail-on beyond-chance", 1, "drought"),
        (UNIFORM, 1, "No group missed its floor by more than chance"),
        (f"{UNIFORM} --fail-on beyond-chance", 0, "8 groups (team)"),
        (JOINER, 0, "--present active"),
        (LATE, 1, "'new' first appears in round 21"),
        (f"{LATE} --present active", 0, "Every floor held"),
        ("no_groups.csv --arm agent --group agent --reward solved", 0, "No arm is judged"),
        ("snow_init.csv --arm assigned_to --beta 0.2", 2, "--group 'assignment_group'"),
        (MISSED, 0, "'missed' gives every row the same reward"),
        (f"mturk_pay.csv {TURK}", 0, "no rewards are read"),
        ("na_driver.csv --group zone --arm driver", 0, 'set missing = ["NA"]'),
        (f"error_on_other_sheet.xlsx {TEAMS} --reward ok", 0, "the sheet 'scratch' cannot be"),
        (f"duration.xlsx {TEAMS} --reward talk", 2, "is a duration"),
        ("crm_init.csv", 2, "--arm sales_agent --reward deal_stage --time engage_date"),
    ],
)
def test_the_verdict_and_the_status(cli, command, status, words):
    found, output = cli("audit", *shlex.split(command))
    assert words in output
    assert found == status


@pytest.mark.parametrize(
    ("command", "column", "values"),
    [
        (f"twice_share.csv {TEAMS} --reward solved", "verdict", ["too many", "fair", "too few"]),
        (JOINER, "verdict", ["unsettled"] * 3),
        (f"{JOINER} --present always", "verdict", ["too many", "too many", "too few"]),
        (f"{JOINER} --present active", "verdict", ["fair"] * 3),
        (f"{JOINER} --present daily", "verdict", ["fair"] * 3),
        ("no_groups.csv --arm agent --reward solved", "verdict", ["too many", "too few"]),
        ("no_groups.csv --arm agent --reward solved --set group=false", "share", [0.9, 0.1]),
        ("deals.csv --group office --arm rep --set groups_from=reps.csv", "pulls", [2, 1, 1]),
        (f"{MISSED} --set empty=zero --set scale=[1,0]", "mean", [0.95, 0.5]),
        (
            "lower_better.csv --group team --arm rider --reward minutes --set scale=[60,0]",
            "fair_share",
            [5 / 7, 2 / 7],
        ),
        (f"duration.xlsx {TEAMS} --reward talk --set at_most=200", "mean", [1, 0]),
        (
            f"mturk_short_rows.csv {TURK} --reward AssignmentStatus --success Approved",
            "mean",
            [1, 0],
        ),
        (f"half_hour_zone.parquet {TEAMS} --reward ok --time unused", "pulls", [20, 20]),
        (f"wide_decimal.parquet {TEAMS} --reward ok", "mean", [0.5, 0.5]),
        (f"{ADS} --count impressions --reward clicks", "mean", [0.01, 0.02]),
    ],
)
def test_the_arms(cli, command, column, values):
    cli("audit", *shlex.split(command), "--out", "out")
    assert pl.read_csv("out/arms.csv")[column].to_list() == pytest.approx(values)


@pytest.mark.parametrize("file", ["crm_init", "snow_init", "mturk_pay", "daily_report"])
def test_the_guessed_command_runs(cli, file):
    command = shlex.split(cli("audit", f"{file}.csv")[1].splitlines()[-1])
    assert command[:2] == ["bfray", "audit"]
    assert cli(*command[1:])[0] == 0


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("blank_and_zero", [0.01, 0.02, 0]),
        ("blank_trials", [0.015, 0.02]),
        ("group_blank_dropped", [0.05, 0.05, 0.03]),
        ("group_blank_some_days", [0.06, 0.03]),
    ],
)
def test_a_sweeps_means(name, means):
    assert read_sweep(f"{name}.toml").configs[0].environment.means.tolist() == means


@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("text_9000_succ", 2, "'9.000' has either thousands or decimals"),
        ("formula_openpyxl", 2, "the formula in D2 was never calculated"),
        ("formula_xlsxwriter", 0, "may never have been calculated (the first is in D2)"),
    ],
)
def test_a_doubtful_workbook(cli, name, status, words):
    found, output = cli("plan", f"{name}.toml")
    assert (found, words in output) == (status, True)


@pytest.mark.parametrize(
    ("file", "columns"),
    [
        ("crm_init", {"arm": "sales_agent", "reward": "deal_stage"}),
        ("snow_init", {"group": "assignment_group", "arm": "assigned_to"}),
        ("mturk_pay", {"arm": "WorkerId", "reward": "AssignmentStatus"}),
    ],
)
def test_init_guesses_the_people(cli, file, columns):
    cli("init", "x", "--from", f"{file}.csv")
    keys = tomllib.loads(Path("x.toml").read_text())["environments"]["data"]
    assert columns.items() <= keys.items()
