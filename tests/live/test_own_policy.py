"""A policy with memory, a compiled one, and floors that are only scored."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bfray
from bfray import Allocator, InputError
from bfray.live.storing import event_file
from tests.helpers import run_inline, sweep
from tests.live.helpers import GROUPS, choices, make, serve


@bfray.remembers(queue="arms", served="arms")
def virtual_queues(seen, queue, served, eta=3.0):
    """Each arm is due a tenth of the rounds, and its queue counts how far it is behind."""
    queue[:] = np.maximum(queue + 0.1 - (seen.pulls - served), 0.0)
    served[:] = seen.pulls
    scores = queue + eta * (seen.totals + 1) / (seen.counts + 2) + 0.01 * seen.rng.random()
    best = np.argmax(np.where(seen.present, scores, -1.0))
    weights, free = np.zeros(len(queue)), np.zeros(len(seen.owed))
    weights[best] = 1.0
    free[seen.group[best]] = 1.0
    return bfray.Choice(weights, free)


compiled_queues = bfray.compiled(virtual_queues)
QUEUES = {"batch": 1, "floors": "scored", "beta": 0.3, "seed": 1}
both_forms = pytest.mark.parametrize("policy", [virtual_queues, compiled_queues], ids=["py", "jit"])


def memory_of(allocator):
    allocator.save("look.json")
    return json.loads(Path("look.json").read_text())["plan"]["memory"]


@both_forms
def test_it_decides_as_a_plain_loop_does(policy):
    means = np.array([0.3, 0.5, 0.6, 0.8, 0.4])
    names = [arm for arms in GROUPS.values() for arm in arms]
    allocator = make(policy=policy, policy_params={"eta": 2.0}, **QUEUES)
    queue, pulls, last = np.zeros(5), np.zeros(5), np.zeros(5)
    for _ in range(400):
        queue = np.maximum(queue + 0.1 - last, 0)
        scores = queue + 2 * (pulls * means + 1) / (pulls + 2)
        decision = allocator.select()
        chosen = names.index(decision.arm)
        assert scores[chosen] > scores.max() - 1e-9
        allocator.update(decision, means[chosen])
        last = np.arange(5) == chosen
        pulls += last
    assert memory_of(allocator)["queue"] == pytest.approx(queue)
    # It keeps its own rule of a tenth for each arm. The floor of 0.3 is measured, and not kept.
    assert allocator.groups.select("floor", "slack").row(0) == (120, pulls[:2].sum() - 120)
    assert (pulls + queue >= 0.1 * 399).all()
    assert pulls[:2].sum() < 120


def churn(allocator, turn):
    if turn == 2:
        allocator.add_arms({"new": ["flo"], "late": ["cy"]})
    if turn == 4:
        allocator.retire_arm("senior", "cy")
    if turn == 5:
        allocator.update(allocator.select({"new": ["bo", "ana"]}), 1)


def test_memory_is_the_same_compiled_saved_copied_and_shared_in_a_file(monkeypatch):
    monkeypatch.setattr(event_file, "FEWEST_EVENTS", 50)
    monkeypatch.setattr(event_file, "WORK_PER_SNAPSHOT", 0)
    plain = make(policy=virtual_queues, **QUEUES)
    compiled = make(policy=compiled_queues, **QUEUES)
    handles = [Allocator.open("desk.db", GROUPS, compiled_queues, **QUEUES) for _ in range(2)]
    for turn, rounds in enumerate([3, 40, 1, 70, 9, 30, 5, 20]):
        others = compiled, handles[turn % 2]
        for each in (plain, *others):
            churn(each, turn)
        compiled.save("state.json")
        compiled = copy.copy(Allocator.load("state.json", policy=compiled_queues))
        expected = choices(serve(plain, rounds, turn))
        for each in compiled, handles[turn % 2]:
            assert choices(serve(each, rounds, turn)) == expected
    reopened = Allocator.open("desk.db", policy=compiled_queues)
    assert [memory_of(each) for each in (compiled, *handles, reopened)] == [memory_of(plain)] * 4


def test_memory_survives_kill_9():
    script = (
        "import os, bfray; from tests.live.test_own_policy import GROUPS, QUEUES, serve\n"
        "policy = 'tests.live.test_own_policy:virtual_queues'\n"
        "serve(desk := bfray.Allocator.open('desk.db', GROUPS, policy, **QUEUES), 700)\n"
        "os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    unbroken, reopened = (
        make(policy=virtual_queues, **QUEUES),
        Allocator.open("desk.db", run_code=True),
    )
    serve(unbroken, 700)
    assert memory_of(reopened) == memory_of(unbroken)
    assert choices(serve(reopened, 50)) == choices(serve(unbroken, 50))


@pytest.mark.parametrize("arms", [2, 200])  # With many arms, a newcomer is patched into the plan.
def test_an_array_follows_its_arms_and_groups(arms):
    @bfray.remembers(mark="arms", pairs=("arms", "arms"), table=("groups", 2, "arms"), calls=1)
    def marking(seen, mark, pairs, table, calls):
        if not calls[0]:
            mark[:] = np.arange(len(mark)) + 1
            pairs[:] = np.outer(mark, -mark)
            table[:] = mark
        calls += 1
        return np.ones(len(mark)), np.ones(len(table))

    allocator = Allocator({"a": ["x", "y"], "b": list(map(str, range(arms)))}, marking, batch=9)
    allocator.select()
    allocator.add_arm("a", "z")
    allocator.select()
    allocator.retire_arm("a", "x")
    allocator.add_arms({"a": ["x"], "c": ["w"]})
    expected = np.array([2, 0, 0, *range(3, arms + 3), 0])
    for _ in range(2):  # The policy has not been asked since, and then it has.
        memory = memory_of(allocator)
        assert memory["mark"] == expected.tolist()
        assert memory["pairs"] == np.outer(expected, -expected).tolist()
        assert memory["table"] == [[expected.tolist()] * 2] * 2 + [[[0] * len(expected)] * 2]
        allocator.select()
    assert memory_of(allocator)["calls"][0] >= 2


@bfray.remembers(calls=1)
def fragile(seen, calls):
    calls[0] += seen.rng.random()
    weights = np.ones(len(seen.group))
    if not seen.present[0]:
        weights[len(weights)] = 1.0
    if not seen.present[1]:
        weights[0] = np.nan
    if not seen.present[2]:
        weights = weights[1:]
    return weights, np.ones(2)


@pytest.mark.parametrize("policy", [fragile, bfray.compiled(fragile)], ids=["py", "jit"])
def test_a_policy_that_fails_is_explained_and_changes_no_memory(policy):
    first, second = (Allocator.open("desk.db", GROUPS, policy, batch=50, seed=0) for _ in "ab")
    in_memory = make(policy=policy)
    for allocator in first, in_memory:
        allocator.select()
        before = memory_of(allocator)
        for absent, error, words in [
            ("ana", IndexError, "out of bounds"),
            ("bo", InputError, r"fragile .* weights\[0\] = nan"),
            ("cy", InputError, r"shape \(4,\)"),
        ]:
            with pytest.raises(error, match=words):
                allocator.select({g: set(arms) - {absent} for g, arms in GROUPS.items()})
        assert memory_of(allocator) == before
    serve(first, 70)
    assert memory_of(first) == memory_of(second)


def test_a_file_with_scored_floors_can_be_audited():
    with Allocator.open("desk.db", GROUPS, virtual_queues, **QUEUES) as allocator:
        serve(allocator, 400)
    audit = bfray.audit("desk.db")
    assert (audit.floors_held, audit.groups["finding"][0]) == (False, "short")


def test_a_file_opens_after_the_package_with_its_policy_has_changed(monkeypatch):
    (module := Path("site/team_policies.py")).parent.mkdir()
    monkeypatch.syspath_prepend(module.parent.absolute())
    module.write_text("def even(seen):\n    return seen.present * 1.0, [1, 1]\n")
    Allocator.open("desk.db", GROUPS, "team_policies:even").select()
    module.write_text(f"{module.read_text()}VERSION = 2\n")
    script = "import bfray; print(bfray.Allocator.open('desk.db', run_code=True).select().id)"
    command = [sys.executable, "-c", f"import sys; sys.path.append('site'); {script}"]
    assert subprocess.check_output(command, text=True) == "2\n"
    with pytest.raises(InputError, match="other code"):
        Allocator.open("desk.db", policy="team_policies:even")


def test_a_sweeps_function_goes_live_with_its_memory():
    def counting(seen, calls):
        calls += 1
        return seen.present * 1.0, seen.owed + 1.0

    results = run_inline(sweep(20, 1, policy=bfray.remembers(calls="groups")(counting), batch=1))
    results.allocator(results.runs["config_id"][0], GROUPS, path="desk.db").select()
    allocator = Allocator.open("desk.db", run_code=True)
    allocator.select()
    assert memory_of(allocator) == {"calls": [2, 2]}


def test_what_does_not_fit_the_memory_is_refused():
    make(policy=virtual_queues).save("state.json")
    other = bfray.remembers(queue="groups")(virtual_queues)
    with pytest.raises(InputError, match=r"queue of shape \(2,\).* has queue of shape \(5,\)"):
        Allocator.load("state.json", policy=other)
    with pytest.raises(InputError, match="Take it out of policy_params"):
        make(policy=virtual_queues, policy_params={"queue": 1})
    with pytest.raises(InputError, match="Numba cannot compile"):
        make(policy=bfray.compiled(lambda seen: json.loads("[]")))


@pytest.mark.parametrize("options", [{"policy": "ts"}, {"policy": "bf-eb", "floors": "scored"}])
def test_floors_that_are_not_kept_are_measured_on_pages(options):
    groups = {"new": ["ana", "bo"], "senior": ["cy", "di", "ed"]}
    log = [(g, arm, float(g == "senior")) for g in groups for arm in groups[g]] * 200
    shop = Allocator(groups, beta=0.3, slots=[1, 0.5], log=log, seed=0, **options)
    assert {d.group for _ in range(100) for d in shop.select_page()} == {"senior"}
    assert shop.groups.select("floor", "slack").row(0) == pytest.approx((45, -45))
