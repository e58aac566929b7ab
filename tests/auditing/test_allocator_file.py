from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

import bfray

GROUPS = {"new": ["ana", "bo"], "senior": ["cy", "ed"]}
MEANS = {"ana": 0.2, "bo": 0.4, "cy": 0.6, "ed": 0.9}


def play(allocator, rounds, available=None):
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        decision = allocator.select(available)
        allocator.update(decision, float(rng.random() < MEANS[decision.arm]))


@pytest.mark.parametrize("floors", ["total", "steady"])
def test_its_own_floors_merit_and_absences_apply(cli, floors):
    settings = {"floors": floors, "merit": "power(2)", "seed": 0}
    with bfray.Allocator.open("shop.db", GROUPS, "bf-mean", 0.3, **settings) as allocator:
        play(allocator, 500)
        play(allocator, 1000, {"senior": GROUPS["senior"]})
        play(allocator, 500)
        audit, live, decisions = bfray.audit("shop.db"), allocator.groups, allocator.decisions()
    assert audit.groups.select("group", "beta", "pulls").rows() == live[:, :3].rows()
    assert audit.groups["present"].to_list() == [1000, 2000]
    assert audit.groups["longest_gap"][0] < 100  # not the 1,000 that it was away
    assert audit.arms["verdict"].to_list()[2:] == ["fair", "fair"]
    assert audit.arms["fair_share"][3] == pytest.approx(0.81 / (0.36 + 0.81), abs=0.04)
    status, output = cli("audit", "shop.db")
    assert status == 0
    assert ("steady floor held" in output) == (floors == "steady")
    assert not bfray.audit(decisions, 0.3).floors_held  # a bare log does not know of absences
    assert not bfray.audit("shop.db", 0.5).floors_held


def test_a_pruned_log_is_judged_with_the_rounds_before_it():
    now = [0.0]
    with bfray.Allocator.open("shop.db", GROUPS, beta=0.3, seed=0, clock=lambda: now[0]) as shop:
        play(shop, 300, {"new": GROUPS["new"]})
        now[0] = 2e9
        play(shop, 200, {"new": ["ana"], "senior": GROUPS["senior"]})
        assert shop.prune(datetime(2020, 1, 1)) == 300
        decisions = shop.decisions()
    audit = bfray.audit("shop.db")
    assert audit.floors_held
    assert not bfray.audit(
        decisions, {"new": 0.3, "senior": 0.3}
    ).floors_held  # new is living on its lead
    assert "300 decisions before" in audit.notes[0]
    assert audit.arms["verdict"].to_list()[:2] == ["unknown", "unknown"]
    assert audit.groups["policy_distance"].is_null().to_list() == [True, False]


def test_a_files_own_merit_is_not_run():
    Path("own.py").write_text("def square(mean):\n    return mean * mean\n")
    with bfray.Allocator.open("shop.db", GROUPS, merit="own:square", seed=0) as allocator:
        play(allocator, 200)
    Path("own.py").unlink()
    audit = bfray.audit("shop.db")
    assert "give the merit own:square" in audit.notes[0]
    assert set(audit.arms["verdict"]) == {"unknown"}


def test_what_holds_no_decisions_is_refused(cli):
    with bfray.Allocator.open("shop.db", GROUPS) as allocator:
        allocator.save("state.json")
    for arguments, words in [
        (["shop.db"], "holds no decisions"),
        (["shop.db", "--time", "day"], "time does not apply"),
        (["state.json"], "Allocator.open"),
    ]:
        status, output = cli("audit", *arguments)
        assert status == 2
        assert words in output
