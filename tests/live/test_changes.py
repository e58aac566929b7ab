"""Arms that come, go and stay away."""

import random
from collections import Counter
from itertools import accumulate

import numpy as np
import polars as pl
import pytest

from bfray import Allocator, InputError
from bfray.live.deciding import policy_caller
from tests.live.helpers import GROUPS, MEANS, choices, make, serve, state_of

LOG = [(g, a, MEANS[a]) for g, arms in GROUPS.items() for a in arms] * 5000


def newcomers_share(allocator, mean, seed):
    rng, chosen = random.Random(seed), 0
    allocator.add_arm("g", "late")
    for _ in range(1000):
        decision = allocator.select()
        allocator.update(decision, float(rng.random() < mean))
        chosen += decision.arm == "late"
    allocator.retire_arm("g", "late")
    return chosen / 1000


@pytest.mark.parametrize("mean", [0.02, 0.7])
@pytest.mark.parametrize(
    "options",
    [{"policy": "bf-ts"}, {"confidence": "kl"}],
    ids=str,
)
def test_a_late_newcomer_is_treated_as_by_fresh_estimates(options, mean):
    def shares(**changed):
        names = [*"abcdefghij"]
        log = {"file": table(names, mean), "trials": "trials", "successes": "successes"}
        allocator = Allocator({"g": names}, seed=0, log=log, **(options | changed))
        return np.array([newcomers_share(allocator, mean, seed) for seed in range(8)])

    held, fresh = shares(), shares(refresh=0)
    assert held.mean() == pytest.approx(fresh.mean(), rel=0.3)
    assert fresh.min() / 2 < held.min() <= held.max() < 1.5 * fresh.max()


def table(names, mean):

    return pl.DataFrame({"group": "g", "arm": names, "trials": 200_000, "successes": 2e5 * mean})


def test_so_is_one_that_joins_after_many_rounds():
    allocator, rng = (
        Allocator({"g": [*"abcdefghij"]}, "bf-ts", seed=0, refresh=0.1),
        random.Random(0),
    )
    for _ in range(20_000):
        allocator.update(allocator.select(), float(rng.random() < 0.02))
    shares = [newcomers_share(allocator, 0.02, seed) for seed in range(5)]
    assert 0.03 < min(shares) <= max(shares) < 0.35


@pytest.mark.parametrize("options", [{}, {"policy": "bf-mean"}, {"wait": 20}], ids=str)
def test_an_arm_that_is_added_again_takes_no_reward_of_its_earlier_stay(options):
    allocator = make(**options)
    old = next(d for d in iter(allocator.select, None) if d.arm == "bo")
    allocator.retire_arm("new", "bo")
    allocator.add_arm("new", "bo")
    allocator.save("state.json")
    for each in (allocator, Allocator.load("state.json")):
        each.update(old, 1.0)
        for _ in range(30):
            each.update(each.select(), 0.0)
        assert set(each.arms["mean"].drop_nulls()) == {0.0}


@pytest.mark.parametrize("policy", ["bf-ucb", "gef", "bf-mean", "uniform"])
@pytest.mark.parametrize("floors", ["total", "steady"])
@pytest.mark.parametrize("percents", [(45, 30), (50, 50), (70, 30)])
def test_floors_count_the_rounds_in_which_a_group_was_present(policy, floors, percents):
    allocator, rng = (
        make(policy=policy, floors=floors, beta=[p / 100 for p in percents]),
        random.Random(0),
    )
    served = {group: [] for group in GROUPS}
    for decision in serve(allocator, 7):
        for group in GROUPS:
            served[group].append(decision.group == group)
    for _ in range(150):
        offer = {g: [a for a in arms if rng.random() < 0.5] for g, arms in GROUPS.items()}
        for _ in range(rng.randrange(4) * any(offer.values())):
            decision = allocator.select(offer)
            assert decision.arm in offer[decision.group]
            allocator.update(decision, MEANS[decision.arm])
            for group in filter(offer.get, GROUPS):
                served[group].append(decision.group == group)
    for rounds, percent, row in zip(
        served.values(), percents, allocator.groups.rows(), strict=True
    ):
        counts = np.array([0, *accumulate(rounds)])
        due = percent * np.arange(len(counts)) // 100
        assert (counts >= due).all()
        assert row[2:] == (counts[-1], due[-1], counts[-1] - due[-1])
        for length in range(1, 40 if floors == "steady" else 0):
            assert (counts[length:] - counts[:-length]).min() >= due[length] - 1


@pytest.mark.parametrize(
    ("floors", "longest"), [("total", range(2000, 3000)), ("steady", range(6))]
)
def test_only_steady_floors_rule_out_a_drought(floors, longest):
    groups = {"a": ["star", "dud"], "b": ["fair"]}
    log = [("a", "star", 1), ("a", "dud", 0), ("b", "fair", 0.5)] * 3000
    allocator = Allocator(groups, "bf-mean", 0.2, floors=floors, log=log, seed=0)
    for _ in range(1000):
        allocator.select()
    allocator.retire_arm("a", "star")
    later = "".join(allocator.select().group for _ in range(2999))
    assert max(map(len, later.split("a"))) in longest


def test_the_probability_is_among_the_arms_offered():
    allocator = make(policy="bf-mean", log=LOG)
    made = [allocator.select({"senior": {"cy", "ed"}}) for _ in range(3000)]
    for (arm, probability), count in Counter(d[2:] for d in made).items():
        assert probability == pytest.approx(MEANS[arm], abs=1e-3)  # the two add up to 1
        assert count / 3000 == pytest.approx(probability, abs=0.03)
    assert allocator.select({"new": ["bo"]}).probability == 1


def test_free_rounds_go_to_the_best_of_those_offered():
    for policy in ("bf-mean", "ts", "ucb1"):
        allocator = make(policy=policy, beta=0, log=LOG)
        assert allocator.select().group == "senior"
        assert {allocator.select({"new": ["bo"], "senior": ["ed"]}).arm for _ in range(30)} == {
            "bo"
        }


@pytest.mark.parametrize("policy", ["bf-eb", "bf-mean", "gef", "ts"])
def test_folding_the_arms_not_offered_changes_no_probability(policy, monkeypatch):
    def probabilities():
        allocator = make(policy=policy, beta=0.5, log=LOG[:13])
        made = [allocator.select({"new": ["ana", "bo"], "senior": ["cy", "ed"]}) for _ in range(4)]
        return [(d.arm, round(d.probability, 9)) for d in made]

    plain = probabilities()
    monkeypatch.setattr(policy_caller, "FOLD_FROM", 0)
    assert probabilities() == plain


@pytest.mark.parametrize("options", [{}, {"policy": "bf-mean", "batch": 500}], ids=str)
def test_a_paused_arm_is_skipped_and_keeps_its_record(options):
    allocator = make(**options)
    serve(allocator, 300)
    late = next(d for d in iter(allocator.select, None) if d.arm == "di")
    allocator.pause("senior", "di")
    allocator.pause("senior", "di")
    allocator.update(late, 1)
    record = allocator.arms.row(3)
    assert (record[1], record[6], record[2]) == ("di", True, record[3])
    assert "di" not in {d.arm for d in serve(allocator, 300)}
    assert allocator.select({"senior": ["di", "ed"]}).arm == "ed"
    assert allocator.arms.row(3)[:5] == record[:5]
    allocator.resume("senior", "di")
    assert "di" in {d.arm for d in serve(allocator, 50)}


@pytest.mark.parametrize("policy", ["bf-ucb", "bf-mean"])
def test_a_refused_offer_or_change_changes_nothing(policy):
    allocator = make(policy=policy)
    serve(allocator, 10)
    if policy == "bf-mean":
        allocator.pause("new", "bo")
    before = state_of(allocator)
    for call, message in [
        (lambda: allocator.select({}), "no arm is available"),
        (lambda: allocator.select({"new": ["bo"] * (policy == "bf-mean")}), "no arm is available"),
        (lambda: allocator.select({"new": ["anna"]}), "available: unknown arm.*'ana'"),
        (lambda: allocator.select({"new": "ana"}), "not a list"),
        (lambda: allocator.select(["ana"]), "does not name groups"),
        (lambda: allocator.pause("new", "cy"), "unknown arm"),
        (lambda: allocator.add_arms({"new": ["x"], "senior": ["y", "cy"]}), "twice"),
        (lambda: allocator.add_arms({"new": ["x", 7]}), "not text"),
        (lambda: allocator.retire_arms({"senior": ["cy"], "new": ["ana", "bo"]}), "last arm"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert state_of(allocator) == before


def test_a_large_plan_is_patched_and_its_probabilities_stay_true():
    groups = {"few": ["a", "b", "c"], "many": list(map(str, range(4000)))}
    asked = []

    def uniform(seen):
        asked.append(seen.t)
        return seen.present * 1.0, [1, 1]

    allocator = Allocator(groups, uniform, [0.9, 0], seed=0)

    def few():
        made = [d for d in (allocator.select() for _ in range(150)) if d.group == "few"]
        return {d.arm for d in made}, made[-1].probability

    few()
    allocator.add_arms({"few": ["d", "e"]})
    arms, probability = few()
    assert (arms, probability) == (set("abcde"), pytest.approx(0.2))
    allocator.retire_arm("few", "a")
    allocator.pause("few", "d")
    assert few() == (set("bce"), pytest.approx(1 / 3))
    loaded = Allocator.load(allocator.save("state.json") or "state.json", policy=uniform)
    for each in (allocator, loaded):
        each.resume("few", "d")
    assert choices(allocator.select() for _ in range(50)) == choices(
        loaded.select() for _ in range(50)
    )
    assert few() == (set("bcde"), pytest.approx(1 / 4))
    assert asked == [0]
