import json
import os
import random
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest

from bfray import Allocator, InputError
from bfray.engines.settings import ROUND_POLICIES
from tests.engines.helpers import given, reference_for, simulation
from tests.helpers import run_inline, sweep
from tests.live.helpers import GROUPS, MEANS, assert_floors, choices, make, serve, state_of

VARIANTS = [{"policy": policy} for policy in ROUND_POLICIES] + [
    {"confidence": "kl"},
    {"optimism": "exact", "merit": "exp(4)"},
    {"beta": [0.7, 0.2]},
]
every_variant = pytest.mark.parametrize("options", VARIANTS, ids=str)


@every_variant
def test_a_simulated_runs_rewards_give_that_runs_decisions(options, cli):
    grid = {key: [value] for key, value in options.items()}
    results = run_inline(sweep(20_000, [5], **grid))
    cli("trace", "out", results.runs["run_id"][0], "--out", "trace.parquet")
    allocator = results.allocator(results.runs["config_id"][0], seed=5)
    for t, group, arm, reward in pl.read_parquet("trace.parquet").rows():
        decision = allocator.select()
        assert decision[:3] == (t, group, arm)
        allocator.update(decision.id, reward)


@pytest.mark.parametrize("policy", ["bf-ucb", "mf", "gef", "ucb1"])
def test_the_probability_is_the_references_given_the_group(policy):
    run = simulation(given([0.3, 0.5], [0.6, 0.8, 0.4]), horizon=10**6, policy=policy, beta=0.3)
    reference, allocator, rng = reference_for(run), make(policy=policy), random.Random(0)
    for _ in range(1500):
        decision, chances = allocator.select(), reference.probabilities()
        arm, peers = (
            list(MEANS).index(decision.arm),
            slice(2) if decision.group == "new" else slice(2, 5),
        )
        assert decision.probability == pytest.approx(chances[arm] / chances[peers].sum())
        reward = float(rng.random() < MEANS[decision.arm])
        allocator.update(decision, reward)
        reference.update(arm, reward)


@pytest.mark.parametrize("policy", ["bf-ucb", "bf-ts", "gef"])
@pytest.mark.parametrize("beta", [[0.45, 0.3], [0.7, 0.2]])
@pytest.mark.parametrize("delay", [40, 10**9])
def test_floors_hold_with_late_or_no_rewards_and_as_arms_come_and_go(policy, beta, delay):
    allocator, waiting = make(policy=policy, beta=beta), []
    decisions = serve(allocator, 3, delay=delay, waiting=waiting)
    allocator.add_arm("new", "flo")
    decisions += serve(allocator, 1000, delay=delay, waiting=waiting)
    allocator.retire_arm("senior", "di")
    later = serve(allocator, 1000, delay=delay, waiting=waiting)
    assert_floors(decisions + later, beta)
    assert "flo" in {decision.arm for decision in decisions[:15]}
    assert "di" not in {decision.arm for decision in later}


@every_variant
def test_an_arm_that_waits_for_its_first_reward_does_not_take_every_round(options):
    allocator, rng, chosen = make(**options), random.Random(0), Counter()
    for _ in range(3000):
        decision = allocator.select()
        chosen[decision.arm] += 1
        if decision.arm != "cy":
            allocator.update(decision, rng.random() < MEANS[decision.arm])
    assert 0 < chosen["cy"] < 1200
    assert max(Counter(d.arm for d in serve(make(**options), 3000, delay=10**9)).values()) < 1500


@every_variant
def test_nor_does_one_that_joins_late(options):
    allocator = make(**options)
    serve(allocator, 2000)
    allocator.add_arm("senior", "flo")
    chosen = Counter(decision.arm for decision in serve(allocator, 1000, delay=10**9))
    assert 0 < chosen["flo"] < 350


def test_once_all_rewards_are_in_the_counts_are_exactly_theirs():
    allocator = make()
    decisions = serve(allocator, 500, delay=10**9)
    for decision in reversed(decisions):
        allocator.update(decision, 0.25)
    counts = Counter(decision.arm for decision in decisions)
    assert json.loads(state_of(allocator))["kernel"]["counts"] == [
        [counts[a], counts[a] / 4] for a in list(MEANS)[:5]
    ]


def test_a_wrong_call_is_refused_and_changes_nothing():
    allocator = make(max_pending=2)
    expired, answered, open_one = (allocator.select() for _ in range(3))
    allocator.update(answered, 1)
    before = state_of(allocator)
    for call, message in [
        (lambda: allocator.update(answered, 1), "already has its reward"),
        (lambda: allocator.update(expired.id, 1), "expired"),
        (lambda: allocator.update(99, 1), "unknown decision"),
        (lambda: allocator.update("3", 1), "unknown decision"),
        (lambda: allocator.update(open_one._replace(arm="ed"), 1), "unknown decision"),
        (lambda: allocator.update(open_one, 1.01), "from 0 to 1"),
        (lambda: allocator.update(open_one, float("nan")), "from 0 to 1"),
        (lambda: allocator.update(open_one, "1"), "not a number. Pass one from 0 to 1"),
        (lambda: allocator.add_arm("new", "bo"), "twice"),
        (lambda: allocator.add_arm("nwe", "x"), "Did you mean 'new'"),
        (lambda: allocator.retire_arm("new", "cy"), "unknown arm"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert state_of(allocator) == before
    allocator.retire_arm("new", "ana")
    with pytest.raises(InputError, match="last arm"):
        allocator.retire_arm("new", "bo")


def test_beta_may_be_a_cell_of_a_results_table():
    cell = run_inline(sweep(seeds=1, beta=[[0.7, 0.2]])).summary["beta"][0]
    assert repr(Allocator(GROUPS, beta=cell)) == repr(Allocator(GROUPS, beta=[0.7, 0.2]))


@pytest.mark.parametrize("form", ["rows", "frame", "file"])
def test_estimates_start_from_a_log_and_floors_from_zero(form):
    rows = [(group, arm, MEANS[arm]) for group, arms in GROUPS.items() for arm in arms] * 20_000
    frame = pl.DataFrame(rows, ["group", "arm", "reward"], orient="row")
    frame.write_csv("log.csv")
    decisions = serve(make(log={"rows": rows, "frame": frame, "file": "log.csv"}[form]), 100)
    assert (decisions[0].group, decisions[0].id) == ("senior", 1)
    assert decisions[0].probability == pytest.approx(MEANS[decisions[0].arm] / 1.8, abs=0.01)
    assert_floors(decisions, [0.3, 0.3])


@every_variant
@pytest.mark.parametrize("rounds", [0, 3, 700])
def test_a_loaded_allocator_continues_identically(options, rounds):
    allocator, waiting = make(**options), []
    serve(allocator, rounds, delay=5, waiting=waiting)
    allocator.save("state.json")
    json.loads(Path("state.json").read_text(), parse_constant=pytest.fail)
    loaded = Allocator.load("state.json")
    assert repr(loaded) == repr(allocator)
    assert choices(serve(loaded, 700, 1, 5, waiting.copy())) == choices(
        serve(allocator, 700, 1, 5, waiting)
    )


def test_a_failed_save_keeps_the_earlier_file(monkeypatch):
    allocator = make()
    before = state_of(allocator)
    allocator.select()
    monkeypatch.setattr(os, "fsync", lambda _: os.stat("absent"))
    with pytest.raises(OSError, match="earlier file is kept"):
        allocator.save("look.json")
    assert [file.read_text() for file in Path().iterdir()] == [before]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:-9], "not a whole allocator state"),
        (lambda text: text.replace('"size": [2', '"size": [9'), "damaged or edited"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 5'), "Upgrade"),
        (lambda text: text.replace('"format_version": 4', '"format_version": "1"'), "edited"),
    ],
)
def test_a_damaged_or_newer_state_is_refused(edit, message):
    Path("state.json").write_text(edit(state_of(make())))
    with pytest.raises(InputError, match=message):
        Allocator.load("state.json")


def test_a_state_runs_a_users_merit_only_when_told_to():
    Path("mine.py").write_text("def merit(mean):\n    return mean * mean\n")
    allocator = make(merit="mine:merit")
    serve(allocator, 300)
    allocator.save("state.json")
    with pytest.raises(InputError, match="run_code=True"):
        Allocator.load("state.json")
    loaded = Allocator.load("state.json", run_code=True)
    assert choices(serve(loaded, 300)) == choices(serve(allocator, 300))


def test_threads_lose_no_decision_or_reward():
    allocator = make(beta=0.45)
    with ThreadPoolExecutor(6) as threads:
        batches = list(threads.map(lambda seed: serve(allocator, 4000, seed), range(6)))
    decisions = sorted(decision for batch in batches for decision in batch)
    assert [decision.id for decision in decisions] == list(range(1, 24_001))
    assert allocator.arms["rewards"].sum() == 24_000
    assert_floors(decisions, [0.45, 0.45])


def test_it_imports_neither_ray_nor_mlflow():
    script = (
        "import sys, bfray; a = bfray.Allocator({'g': ['x']}); a.update(a.select(), 1); "
        "a.save('s.json'); assert not {'ray', 'mlflow', 'altair', 'polars'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
