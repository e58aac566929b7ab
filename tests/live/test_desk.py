"""Turns, ceilings, weights, capacity, quotas, declines, and rules that change."""

import inspect
import math
import random
from collections import Counter, defaultdict
from dataclasses import replace
from datetime import timedelta
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bfray import Allocator, InputError, NobodyFree
from bfray.bandit.policies import POLICIES
from bfray.engines.settings import SETTINGS
from bfray.live.storing.history import read_history
from tests.helpers import run_inline, sweep
from tests.live.helpers import GROUPS, MEANS, Clock, make, serve, state_of

LOG = [(g, a, MEANS[a]) for g, arms in GROUPS.items() for a in arms] * 2000


def test_every_setting_is_a_keyword_with_the_tables_default():
    keywords = inspect.signature(Allocator).parameters
    for key, setting in SETTINGS.items():
        default = None if setting.default == "none" else setting.default
        assert keywords[key].default == default or key == "horizon", key


@settings(max_examples=25)
@given(
    st.integers(2, 60),
    st.sampled_from([1, 3, 50]),
    st.sampled_from([1, 0.9, 0.3]),
    st.sampled_from([1, 6]),
    st.integers(0, 99),
)
def test_with_turns_each_arm_stays_within_two_rounds_of_its_shares(
    arms, batch, offered, steep, seed
):
    rng, names, asked = np.random.default_rng(seed), list(map(str, range(arms))), []

    def fickle(seen):
        asked.append((rng.random(arms) ** steep + 1e-9) * seen.present)
        return asked[-1], [1]

    allocator = Allocator({"g": names}, fickle, order="turns", batch=batch, seed=seed)
    credits = np.zeros(arms)
    for _ in range(600):
        offer = [name for name in names if rng.random() < offered] or names
        decision = allocator.select({"g": offer})
        credits += asked[-1] / asked[-1].sum()
        assert decision.probability == 1
        # The arm on offer that is owed most goes next.
        assert credits[int(decision.arm)] > credits[asked[-1] > 0].max() - 1e-5
        credits[int(decision.arm)] -= 1
        assert np.abs(credits).max() < 2


def test_with_turns_nobody_who_comes_or_returns_gets_a_burst():
    allocator, rng = Allocator({"g": [*"abcd"]}, "uniform", order="turns", seed=0), random.Random(0)
    allocator.pause("g", "a")
    for number in range(300):
        for _ in range(rng.randrange(7)):
            allocator.select()
        allocator.add_arm("g", f"new {number}")
        assert max(Counter(allocator.select().arm for _ in range(4)).values()) <= 2
        allocator.retire_arm("g", f"new {number}")
    allocator.resume("g", "a")
    assert [allocator.select().arm for _ in range(12)].count("a") in (2, 3, 4)


@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "oracle"])
@pytest.mark.parametrize("floors", ["total", "steady"])
def test_a_ceiling_holds_in_every_round_for_every_policy(policy, floors):
    made = serve(make(policy=policy, floors=floors, ceiling={"senior": 0.55}, order="turns"), 600)
    counts = np.cumsum([0] + [decision.group == "senior" for decision in made])
    assert all(count <= math.ceil(Fraction(55, 100) * t) for t, count in enumerate(counts))
    assert counts[-1] > 200


def test_work_is_never_turned_away_for_a_ceiling():
    allocator = make(policy="bf-mean", ceiling=0.6)
    for _ in range(10):
        allocator.select({"senior": ["cy"]})
    assert allocator.groups.select("ceiling", "excess").rows() == [(0.6, 0), (0.6, 9 - 1)]
    assert [allocator.select().group for _ in range(6)] == ["new"] * 6


def test_free_rounds_pass_to_the_next_best_group():
    groups = {"worst": ["a"], "best": ["b"], "next": ["c"]}
    log = [("worst", "a", 0.1), ("best", "b", 0.9), ("next", "c", 0.5)] * 1000
    allocator = Allocator(groups, "bf-eb", 0.1, ceiling=0.5, floors="steady", log=log, seed=0)
    assert Counter(allocator.select().group for _ in range(1000)) == {
        "best": 500,
        "next": 400,
        "worst": 100,
    }


def test_a_fair_share_goes_by_weight_times_merit():
    allocator = make(
        policy="bf-eb", log=LOG, order="turns", weights={"senior": {"di": 0.25, "ed": 0}}
    )
    made = Counter(allocator.select({"senior": GROUPS["senior"]}).arm for _ in range(400))
    assert made == pytest.approx({"cy": 300, "di": 100}, abs=2)
    assert allocator.select({"senior": ["ed"]}).arm == "ed"
    allocator.set_arm("senior", "di", weight=0.75)
    made = Counter(allocator.select({"senior": ["cy", "di"]}).arm for _ in range(400))
    assert made == pytest.approx({"cy": 200, "di": 200}, abs=2)


def test_a_decision_that_is_never_answered_can_be_seen_and_cleared():
    clock = Clock()
    allocator = make(capacity=1, wait=timedelta(hours=1), clock=clock)
    made = [allocator.select() for _ in range(5)]
    clock.now += 7200
    with pytest.raises(NobodyFree, match="unfinished"):
        allocator.select()
    assert allocator.unfinished.rows() == [decision[:3] for decision in made]
    with pytest.raises(InputError, match="you can finish it"):
        allocator.cancel(made[2])
    allocator.finish(allocator.unfinished["id"][2])
    assert allocator.select().arm == made[2].arm


def test_a_quota_by_the_clock_and_by_rounds():
    clock = Clock()
    allocator = Allocator({"g": ["day", "rounds"]}, quota=(2, timedelta(days=1)), clock=clock)
    allocator.set_arm("g", "rounds", quota="1 per 4")
    chosen = []
    for _ in range(24):
        clock.now += 3 * 3600
        try:
            chosen.append(allocator.select().arm)
        except NobodyFree:
            chosen.append(None)
    assert max(chosen[t : t + 8].count("day") for t in range(24)) == 2
    assert max(chosen[t : t + 4].count("rounds") for t in range(24)) == 1
    assert Counter(chosen) == {"day": 6, "rounds": 6, None: 12}


@pytest.mark.parametrize(
    "options", [{}, {"floors": "steady"}, {"floors": "steady", "ceiling": 0.8}], ids=str
)
def test_a_group_that_declines_is_owed_the_round_again(options):
    allocator, rng, done = make(policy="bf-mean", log=LOG, **options), random.Random(0), []
    for _ in range(3000):
        decision = allocator.select()
        if decision.group == "new" and rng.random() < 0.5:
            allocator.cancel(decision)
        else:
            done.append(decision.group)
    assert done.count("new") / len(done) == pytest.approx(0.3, abs=0.001)
    assert allocator.groups["selected"].to_list() == [done.count("new"), done.count("senior")]
    assert allocator.groups["slack"][0] in (0, 1)


@pytest.mark.parametrize("offer", [None, {"new": ["ana", "bo"], "senior": ["cy", "di"]}])
def test_a_cancelled_round_is_as_if_it_had_never_been(offer):
    options = {"policy": "uniform", "order": "turns", "beta": 0.5, "quota": "3 per 7"}
    plain, declining = (make(**options, weights={"senior": [1, 2, 4]}) for _ in range(2))
    for t in range(60):
        for _ in range(t % 3):
            declining.cancel(declining.select(offer))
        assert declining.select(offer)[1:] == plain.select(offer)[1:]


def test_new_rules_count_afresh_and_keep_what_was_learned():
    with Allocator.open("desk.db", GROUPS, "bf-ucb", 0.1, log=LOG, seed=0) as allocator:
        serve(allocator, 200)
        means = allocator.arms["mean"]
        allocator.set_rules(beta={"new": 0.4, "*": 0})
        assert allocator.arms["mean"].equals(means)
        assert sum(d.group == "new" for d in serve(allocator, 100)) == 40
        allocator.add_arms({"contractors": ["flo"]})
        allocator.cancel(allocator.select({"contractors": ["flo"]}))
        serve(allocator, 10)
        assert allocator.groups.select("beta", "floor").rows() == [(0.4, 44), (0, 0), (0, 0)]
    for beta in (0.1, [0.4, 0, 0]):
        Allocator.open("desk.db", GROUPS, "bf-ucb", beta).close()
    history = read_history("desk.db")
    tenth = Fraction(1, 10)
    assert history.stretches == ((0, (tenth, tenth, 0), None), (200, (4 * tenth, 0, 0), None))
    assert (history.decisions["cancelled"].sum(), history.counted.height) == (1, 310)
    assert history.absences[2].tolist() == [[0, 300]]


def test_cancelling_older_decisions_lengthens_no_quota():
    allocator = Allocator({"g": ["a", "b"]}, "uniform", capacity=99)
    older = [allocator.select({"g": ["b"]}) for _ in range(50)]
    allocator.set_arm("g", "a", quota="1 per 5", weight=1000)
    allocator.select({"g": ["a"]})
    for decision in older:
        allocator.cancel(decision)
    assert "".join(allocator.select().arm for _ in range(5)) == "bbbba"


def test_a_new_group_is_not_charged_for_rounds_before_it():
    allocator = make(policy="uniform", ceiling=0.6)
    older = [allocator.select() for _ in range(10)]
    allocator.add_arms({"late": ["flo"]})
    for decision in older:
        allocator.cancel(decision)
    for _ in range(5):
        allocator.select({"late": ["flo"]})
    assert allocator.groups["excess"].to_list() == [0, 0, 0]


@pytest.mark.parametrize("order", ["random", "turns"])
def test_a_weight_of_zero_gets_nothing_while_others_are_free(order):
    for seed in range(10):
        allocator = Allocator({"g": [*"abc"]}, "uniform", order=order, seed=seed)
        for _ in range(seed):
            allocator.select()
        allocator.set_arm("g", "a", weight=0)
        assert "a" not in {allocator.select().arm for _ in range(20)}
    names = list(map(str, range(1100)))
    large = Allocator({"g": names}, "uniform", batch=50_000, order=order, weights={"g": {"0": 0}})
    large.pause("g", "0")
    large.select()
    large.resume("g", "0")
    assert "0" not in {large.select().arm for _ in range(10_000)}


def all_on_the_last_arm(seen):
    return np.arange(len(seen.group)) == len(seen.group) - 1, [1]


@pytest.mark.parametrize("options", [{}, {"order": "turns", "capacity": 50}], ids=str)
@pytest.mark.parametrize("policy", ["gef", "ucb1", "ts", all_on_the_last_arm])
def test_no_policy_gives_work_to_an_arm_of_weight_zero(policy, options):
    names = ["bad", "good", "off"]
    allocator = Allocator({"g": names}, policy, weights={"g": {"off": 0}}, seed=0, **options)
    for _ in range(600):
        decision = allocator.select()
        allocator.update(decision, float(decision.arm != "bad"))
    bad, good, off = allocator.arms["selected"]
    assert off == 0
    assert good > 5 * bad or callable(policy)  # It still learns which of the others is better.
    assert allocator.select({"g": ["off"]}).arm == "off"


@pytest.mark.parametrize("policy", ["gef", "gef-ts", "ucb1", "ts", "bf-eb"])
def test_an_arm_of_weight_zero_wins_its_group_no_free_rounds(policy):
    groups = {"weak": ["a", "off"], "strong": ["b"]}
    log = [("weak", "a", 0.05), ("strong", "b", 0.3)] * 3000
    allocator = Allocator(groups, policy, weights={"weak": {"off": 0}}, log=log, seed=0)
    assert {allocator.select().group for _ in range(200)} == {"strong"}


@pytest.mark.parametrize("capacity", [None, 99])
def test_a_decision_stays_unfinished_after_its_wait(capacity):
    allocator = Allocator({"g": ["ana"]}, "bf-eb", wait=2, capacity=capacity, max_pending=20)
    made = [allocator.select() for _ in range(10)]
    assert allocator.unfinished["id"].to_list() == [*range(1, 11)]
    allocator.update(made[0], 1)
    allocator.finish(made[1])
    assert allocator.arms.select("open", "mean").row(0) == (8, 0)
    for _ in range(40):
        allocator.select()
    # Past `max_pending`, those that hold no capacity are forgotten. Three are within their wait.
    assert allocator.unfinished["id"].to_list() == [*range(3 if capacity else 28, 51)]


@pytest.mark.parametrize("policy", [name for name, r in POLICIES.items() if not r.reads_owed])
def test_a_policy_that_is_not_told_what_is_owed_decides_as_if_it_were(policy, monkeypatch):
    groups = {f"g{g}": ["a", "b"] for g in range(9)}
    made = []
    for reads_owed in (False, True):
        monkeypatch.setitem(POLICIES, policy, replace(POLICIES[policy], reads_owed=reads_owed))
        rng, beta = random.Random(0), [g / 50 for g in range(9)]
        allocator = Allocator(groups, policy, beta, floors="steady", batch=30, seed=0)
        made.append([])
        for _ in range(500):
            offer = dict(rng.sample([*groups.items()], 6)) if rng.random() < 0.1 else None
            made[-1].append(decision := allocator.select(offer))
            allocator.update(decision, rng.random())
    assert made[0] == made[1]


@pytest.mark.parametrize(("slots", "floors"), [(None, "total"), (None, "steady"), (2, "total")])
def test_a_users_policy_is_told_what_each_group_is_owed_of_a_batch(slots, floors):
    told = []

    def noting(seen):
        told.append((seen.owed.tolist(), seen.free))
        return [1] * 4, [1, 1]

    groups = {"new": ["a", "b"], "senior": ["c", "d"]}
    allocator = Allocator(groups, noting, [0.25, 0.1], floors=floors, slots=slots, batch=40)
    allocator.select_page() if slots else allocator.select()
    assert told == [([10, 4], 26)]


def test_it_goes_on_learning_under_new_rules():
    allocator = make(policy="bf-eb", order="turns")
    allocator.select()
    allocator.set_rules(beta=0.1)
    serve(allocator, 3000)
    assert Counter(d.arm for d in serve(allocator, 900))["di"] == pytest.approx(360, abs=30)


def test_the_log_knows_who_could_be_chosen_even_after_pruning():
    clock, rng, expected = Clock(), random.Random(0), []
    allocator = Allocator.open("desk.db", GROUPS, "bf-mean", capacity=2, clock=clock, seed=0)
    everyone = [(group, arm) for group, arms in GROUPS.items() for arm in arms]
    for _ in range(300):
        clock.now += 1
        name = rng.choice(everyone)
        rng.choice([allocator.pause, allocator.resume, allocator.resume])(*name)
        allocator.set_arm(*rng.choice(everyone), weight=rng.choice([1, 1, 1, 2]))
        for key in rng.sample(ids := allocator.unfinished["id"].to_list(), len(ids) // 5):
            allocator.finish(key)
        offer = {g: [a for a in arms if rng.random() < 0.7] for g, arms in GROUPS.items()}
        offer = rng.choice([offer, GROUPS])
        rows = allocator.arms.filter(~allocator.arms["paused"], allocator.arms["open"] < 2)
        if free := {
            (a, w) for g, a, w in rows.select("group", "arm", "weight").rows() if a in offer[g]
        }:
            allocator.select(offer)
            expected.append(free)
    for age in (1000, 150.5):
        allocator.prune(timedelta(seconds=age))
        history, found = read_history("desk.db"), defaultdict(set)
        for _, arm, first, end, weight in history.spells.rows():
            for row in range(first, end):
                found[row].add((arm, weight))
        assert [found[row] for row in range(len(found))] == expected[-history.counted.height :]
    assert 50 < history.counted.height < len(expected)


def test_what_cannot_be_met_is_refused_and_changes_nothing():
    allocator = make(policy="bf-mean", ceiling=0.7)
    answered = serve(allocator, 10)[0]
    before = state_of(allocator)
    for call, message in [
        (lambda: make(ceiling=0.4), r"\[0.4, 0.4\] add up to 0.8, less than 1"),
        (lambda: make(ceiling={"new": 0.2}), "'new' has a ceiling of 0.2, below its beta of 0.3"),
        (lambda: make(weights={"new": {"bo": -1}}), "weights: new: bo: -1 is out of range"),
        (lambda: make(weights={"new": {"bob": 1}}), "Did you mean 'bo'"),
        (lambda: make(weights={"new": [1]}), "does not fit its 2 arms"),
        (lambda: make(capacity=0), "capacity: 0 is not allowed"),
        (lambda: make(quota="20 a day"), "quota: '20 a day' is not a quota"),
        (lambda: make(quota=(20, timedelta(0))), "quota: .*above 0"),
        (lambda: make(order="turn"), "Did you mean 'turns'"),
        (
            lambda: allocator.set_rules(beta={"new": 0.8, "*": 0}),
            "ceiling of 0.7, below its beta of 0.8",
        ),
        (lambda: allocator.set_rules(ceiling=0.3), "add up to 0.6"),
        (lambda: allocator.set_rules(), "nothing to set"),
        (lambda: allocator.set_arm("new", "bo", weight=2, capacity=-1), "capacity"),
        (lambda: allocator.set_arm("new", "cy", weight=2), "unknown arm"),
        (lambda: allocator.cancel(answered), "too late to cancel"),
        (lambda: allocator.pause(["new"], "bo"), "is not text"),
        (lambda: allocator.finish(99), "unknown decision"),
        (lambda: allocator.add_arms({"contractors": []}), "no arms"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert state_of(allocator) == before


@pytest.mark.parametrize(
    ("busy", "limits"),
    [(9, {"capacity": 2}), ("exponential(8)", {"capacity": 2, "quota": "5 per 22"})],
)
def test_a_sweep_predicts_the_live_desk(busy, limits):
    horizon, seeds = 1500, 12
    desk = {
        "means": {group: [MEANS[arm] for arm in arms] for group, arms in GROUPS.items()},
        "weights": {"senior": [1, 0.5, 1]},
        "busy": busy,
        "delay": 20,
    }
    grid = {"policy": "bf-eb", "order": "turns", "floors": "steady", "ceiling": 0.65} | limits
    results = run_inline(sweep(horizon, seeds, desk, **grid))
    swept = [
        [*results.arms.filter(run_id=key)["pulls"], reward, unserved]
        for key, reward, unserved in results.runs.select("run_id", "reward", "unserved").rows()
    ]

    def live(seed):
        allocator = results.allocator(results.runs["config_id"][0], GROUPS, seed=seed)
        rng, ends, arrivals = np.random.default_rng(seed), defaultdict(list), defaultdict(list)
        reward = unserved = 0
        for t in range(horizon):
            for decision in ends.pop(t, ()):
                allocator.finish(decision)
            try:
                decision = allocator.select()
            except NobodyFree:
                unserved += 1
            else:
                end = t + (busy if busy == 9 else rng.geometric(1 / 8))
                ends[end].append(decision)
                reward += (earned := float(rng.random() < MEANS[decision.arm]))
                arrivals[max(t + 20, end)].append((decision, earned))
            for answer in arrivals.pop(t, ()):
                allocator.update(*answer)
        return [*allocator.arms["selected"], reward, unserved]

    lived = [live(seed) for seed in range(seeds)]
    error = np.sqrt((np.var(swept, axis=0) + np.var(lived, axis=0)) / (seeds - 1))
    assert np.all(np.abs(np.mean(swept, axis=0) - np.mean(lived, axis=0)) <= 3.5 * error)
    assert (results.runs["unserved"].mean() > 50) == (busy != 9)
