"""Every floor verdict and regret, worked out again from `bfray trace` by independent code."""

import itertools
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from bfray.bandit.policies import POLICIES
from bfray.sweep.results.trace import write_trace
from tests.helpers import run_inline

HORIZON, BETA = 400, (Fraction(3, 10), Fraction(1, 5))
MEANS = np.array([0.3, 0.5, 0.35, 0.6, 0.8, 0.4])
GROUP = np.array([0, 0, 0, 1, 1, 1])
LISTED = {"means": {"0": MEANS[:3].tolist(), "1": MEANS[3:].tolist()}}
# This world follows a timetable, so that the test knows it without asking bfray.
TIMETABLE = f"""
import bfray, numpy as np
def timetable(world):
    shift = world.t // 30
    return bfray.Arms(np.roll({MEANS.tolist()}, shift), (np.arange(6) // 3 + shift) % 5 > 0)
"""
WORLDS = {
    "still": LISTED,
    "late and graded": LISTED | {"delay": 15, "rewards": "normal"},
    "timetable": {"sizes": [3, 3], "means": "mine:timetable", "means_every": 30},
    "pages": LISTED | {"slots": [1, 0.9]},
    "kinds": LISTED | {"kinds": {"easy": {"share": 0.5}, "hard": {"share": 0.5, "ease": 0.4}}},
    "weights": LISTED | {"weights": {"1": [1, 2, 0.5]}},
}
RULES = {
    "none": {},
    "batches": {"batch": 60},
    "steady turns": {"floors": "steady", "order": "turns", "batch": 25},
    "a ceiling": {"ceiling": 0.65, "batch": 25},
    "scored": {"floors": "scored", "batch": 25},
}


def fair_round(means, present, weights, ceiling):
    """What a unit of exposure earns: each group's by merit, and one that no floor is due."""
    merits = means * weights * present
    totals = np.bincount(GROUP, merits)
    values = np.bincount(GROUP, merits * means) / np.where(totals > 0, totals, 1)
    is_present = totals > 0
    if ceiling is None or not is_present.all():
        return values, is_present, values.max()
    best, free = values.argmax(), 1 - float(sum(BETA))
    to_the_best = min(free, ceiling - float(BETA[best]))
    return (
        values,
        is_present,
        (to_the_best * values[best] + (free - to_the_best) * values[1 - best]) / free,
    )


def score(trace, world, ceiling):
    """Give whether the floors were kept, the regret, and the regret against the best arm."""
    attention = np.array(WORLDS[world].get("slots", [1]))
    weights = np.array([1, 1, 1, 1, 2, 0.5] if world == "weights" else [1] * 6)
    had, present_for, floors = np.zeros(2), [0, 0], np.zeros(2)
    is_kept, regret, best_arm_regret = True, 0.0, 0.0
    for t, rows in itertools.groupby(trace.iter_rows(named=True), lambda row: row["t"]):
        shift = (t - 1) // 30
        means = np.roll(MEANS, shift) if world == "timetable" else MEANS
        present = (GROUP + shift) % 5 > 0 if world == "timetable" else np.ones(6, bool)
        values, is_present, free_value = fair_round(means, present, weights, ceiling)
        earned, ease = 0.0, 1.0
        for row in rows:
            arm, seen_by = (
                3 * int(row["group"]) + int(row["arm"]),
                attention[row.get("slot", 1) - 1],
            )
            assert present[arm]
            ease = 0.4 if row.get("kind") == "hard" else 1.0
            earned += means[arm] * seen_by
            had[GROUP[arm]] += seen_by
        present_for, before = present_for + is_present, floors
        if world == "pages":
            floors = np.array(BETA, float) * present_for * attention.sum()
            is_kept &= bool((had > floors - 2).all())
        else:
            floors = np.array(
                [math.floor(b * int(n)) for b, n in zip(BETA, present_for, strict=True)]
            )
            is_kept &= bool((had >= floors).all())
        due = floors - before
        regret += ease * (due @ values + (attention.sum() - due.sum()) * free_value - earned)
        best_arm_regret += ease * (
            np.sort(means * present)[::-1][: len(attention)] @ attention - earned
        )
    return is_kept, regret, best_arm_regret


@pytest.mark.parametrize("world", WORLDS)
def test_verdicts_and_regrets_follow_from_the_trace_for_every_policy_and_rule(world):
    Path("mine.py").write_text(TIMETABLE)
    grid = [{"policy": list(POLICIES), "beta": [[0.3, 0.2]], **rule} for rule in RULES.values()]
    source = {"horizon": HORIZON, "seeds": 1, "environments": {"e": WORLDS[world]}, "grid": grid}
    results, verdicts = run_inline(source), set()
    assert not results.failures
    for run in results.runs.iter_rows(named=True):
        write_trace("out", run["run_id"], "trace.parquet", None)
        ceiling = run["ceiling"][0] if run["ceiling"] else None
        is_kept, *regrets = score(pl.read_parquet("trace.parquet"), world, ceiling)
        assert (run["min_floor_slack"] >= 0) == is_kept, run
        assert [run["regret"], run["best_arm_regret"]] == pytest.approx(regrets, abs=1e-6), run
        verdicts.add(is_kept)
    assert verdicts == {True, False}


def test_a_floor_that_is_broken_within_a_batch_and_mended_by_its_end_counts_as_broken():
    world = {"means": {"0": [0.5], "1": [0.5]}}
    grid = {"policy": "uniform", "floors": "scored", "beta": 0.3, "batch": 10**4}
    source = {
        "horizon": 10**5,
        "seeds": 150,
        "environments": {"e": world},
        "grid": grid | {"beta": [[0.42, 0]]},
    }
    results, hidden = run_inline(source), 0
    at_marks = results.groups.group_by("run_id").agg((pl.col("pulls") >= pl.col("floor")).all())
    for run_id, slack, looks_kept in (
        results.runs.join(at_marks, on="run_id").select("run_id", "min_floor_slack", "pulls").rows()
    ):
        if looks_kept:
            write_trace("out", run_id, "trace.parquet", 3000)
            had = (pl.read_parquet("trace.parquet")["group"] == "0").cum_sum().to_numpy()
            is_kept = (had >= 42 * np.arange(1, 3001) // 100).all()
            assert (slack >= 0) == is_kept
            hidden += not is_kept
    assert hidden > 0
