"""What a release stored must open in every later one. Never regenerate a released sample."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bfray
from bfray.sweep.execution import worker
from tests.helpers import TABLES, run_inline

CHECKPOINTS_AT = {"format-1": [20], "format-2": [20, 20], "format-3": [0], "format-4": [20, 0]}


@pytest.fixture(params=CHECKPOINTS_AT, autouse=True)
def sample(request, _in_a_scratch_folder):
    shutil.copytree(Path(__file__).with_name("samples") / request.param, ".", dirs_exist_ok=True)
    return request.param


# Later allocators have their samples in tests/live.
first_format = pytest.mark.parametrize("sample", ["format-1"], indirect=True)


def test_an_output_folder_opens_whole(cli):
    results = bfray.load("out")
    for name in TABLES:
        stored = pl.read_parquet(f"out/{name}.parquet")
        assert stored.height > 0
        assert_frame_equal(getattr(results, name).select(stored.columns), stored, check_exact=True)
    assert cli("trace", "out", results.runs["run_id"][0], "--out", "trace.parquet")[0] == 0
    assert pl.read_parquet("trace.parquet")["reward"].sum() == pytest.approx(
        results.runs["reward"][0]
    )


def test_a_sweep_goes_on_from_a_stored_run_and_a_checkpoint(monkeypatch, sample):
    unbroken = run_inline("sample.toml", "unbroken")
    first_rounds, play = [], worker._play

    def noting(simulation, *rest):
        first_rounds.append(simulation.round)
        play(simulation, *rest)

    monkeypatch.setattr(worker, "_play", noting)
    resumed = run_inline("sample.toml")
    # In a changing world, the rounds that an earlier release played lack this one curve.
    assert_frame_equal(*(r.curves.drop("best_arm_regret") for r in (resumed, unbroken)))
    assert_frame_equal(*(r.runs.select("best_arm_regret") for r in (resumed, unbroken)))
    assert first_rounds == CHECKPOINTS_AT[sample]


def test_a_stored_sweep_widens_and_is_summed_up_as_a_new_one(cli):
    wider = ["seeds=7"]
    results, unbroken = (run_inline("sample.toml", o, overrides=wider) for o in ("out", "unbroken"))
    # Runs in a changing world that earlier releases began have no share error.
    known = results.runs["share_error"].is_not_null()
    assert known.sum() >= 5 * results.summary.height
    assert_frame_equal(*(r.runs.drop("cpu_seconds").filter(known) for r in (results, unbroken)))
    assert_frame_equal(*(r.summary.drop("^share_error.*$") for r in (results, unbroken)))
    assert cli("report", "out")[0] == 0
    assert pl.read_csv("out/figures/regret.csv")["mean"].to_list() == pytest.approx(
        unbroken.charts["regret"].data["mean"].to_list()
    )


@first_format
def test_an_allocator_goes_on_as_it_would_have():
    allocator, chosen = bfray.Allocator.load("allocator.json"), []
    allocator.update(1, 1.0)
    for _ in range(40):
        decision = allocator.select()
        allocator.update(decision, 0.5)
        chosen.append(decision.arm)
    assert chosen == json.loads(Path("next_arms.json").read_text())


@first_format
def test_an_allocator_from_another_engine_keeps_its_counts_and_floors(monkeypatch):
    def saved_again():
        bfray.Allocator.load("allocator.json").save("again.json")
        state = json.loads(Path("again.json").read_text())
        kernel = [state["kernel"][key] for key in ("counts", "position", "stood_in")]
        return [*kernel, state["selected"], state["decisions"]["pending"]]

    before = saved_again()
    monkeypatch.setattr("bfray.live.deciding.round_engine.SEMANTICS_VERSION", -1)
    assert saved_again() == before


@pytest.mark.parametrize("sample", ["format-3-pages"], indirect=True)
def test_runs_that_were_scored_against_no_floor_are_marked_and_then_played_again(cli, caplog):
    stored = pl.read_parquet("out/runs.parquet")
    is_wrong = (pl.col("policy") == "ts") & (pl.col("beta").list.max() > 0)
    assert stored.filter(is_wrong)["min_floor_slack"].min() == 0
    loaded = bfray.load("out")
    assert "shown as unknown" in caplog.text
    assert loaded.runs.filter(is_wrong)["regret"].is_null().all()
    assert loaded.summary.filter(is_wrong)["worst_floor_slack"].to_list() == [None]
    assert_frame_equal(*(t.filter(~is_wrong).select(stored.columns) for t in (loaded.runs, stored)))
    assert cli("report", "out")[0] == 0
    again = run_inline("sample.toml").runs
    assert again.filter(is_wrong)["min_floor_slack"].max() < 0
    assert again.filter(~is_wrong)["cpu_seconds"].equals(stored.filter(~is_wrong)["cpu_seconds"])


@pytest.mark.parametrize("sample", ["format-3-outdated"], indirect=True)
def test_runs_that_missed_a_breach_or_ignored_a_weight_of_0_are_named_and_played_again(caplog):
    stored = bfray.load("out").runs
    assert "The numbers of 2 configurations" in caplog.text
    again, fresh = (run_inline("sample.toml", out).runs for out in ("out", "fresh"))
    assert_frame_equal(
        *(
            runs.drop("cpu_seconds")
            for runs in (
                again,
                fresh,
            )
        )
    )
    assert_frame_equal(bfray.load("out").runs, again)
    was_kept, is_kept = (runs["min_floor_slack"] >= 0 for runs in (stored, again))
    assert (was_kept & ~is_kept).any()
    assert (stored["reward"] > 1.5 * again["reward"]).any()
    is_reused = stored["cpu_seconds"] == again["cpu_seconds"]
    assert is_reused.equals(stored["policy"] == "bf-eb")


@pytest.mark.parametrize("sample", ["format-4"], indirect=True)
def test_a_stored_question_has_the_answer_that_it_had():
    columns = ["status", "config_id", "value", "seeds"]
    stored = pl.read_csv("out/answers.csv").select(columns)
    assert_frame_equal(bfray.load("out").answers.select(columns), stored)


def test_the_regret_against_the_best_arm_is_worked_out_where_it_can_be(sample):
    stored, fresh = bfray.load("out"), run_inline("sample.toml", "fresh")
    for name, keys in ("runs", ["run_id"]), ("curves", ["run_id", "t"]):
        both = getattr(stored, name).join(getattr(fresh, name), on=keys)
        known = both.drop_nulls("best_arm_regret")
        assert known["best_arm_regret"].to_list() == pytest.approx(
            known["best_arm_regret_right"].to_list()
        )
        # The first sample's world stands still, and none of the third's does.
        if name == "runs" or sample == "format-1":
            assert known.height == both.height
        elif sample == "format-3":
            assert known.is_empty()
