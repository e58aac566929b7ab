"""A cancelled round is as if it had never been, by counts that the tests keep for themselves."""

import random
from collections import Counter, deque
from typing import NamedTuple

import numpy as np
import pytest

from bfray import Allocator, NobodyFree

TWO = {"new": ["ana"], "senior": ["cy"]}
THREE = {"new": ["ana", "bo"], "middle": ["di"], "senior": ["cy", "ed"]}
RULES = [
    (TWO, "0.2 0.2", "1 0.6"),
    (TWO, "0.2 0.2", "0.6 0.6"),
    (TWO, "0.2 0", "0.2 1"),
    (TWO, "0.5 0.5", None),
    (TWO, "0.2 0.2", None),
    (TWO, "0 0", "0.5 0.5"),
    (THREE, "0.3 0.1 0.1", "0.35 0.3 0.4"),
    (THREE, "0.6 0.2 0.2", None),
    (THREE, "0.25 0.25 0", "1 0.25 0.4"),
]


class Kept(NamedTuple):
    group: str
    present: set


def desk_with(groups, beta, ceiling, policy="bf-eb", **options):
    ceiling = ceiling and ceiling.split()
    return Allocator(groups, policy, beta.split(), ceiling=ceiling, seed=0, **options)


def random_offer(groups, rng):
    names = rng.sample(list(groups), rng.randint(1, len(groups)))
    return {group: groups[group] for group in names}


def work(desk, groups, rounds, lag, decliner, offers, rng):
    """Settle each decision `lag` rounds late. One group declines half of its work."""
    waiting, kept = deque(), []
    for t in range(rounds + lag):
        if t < rounds:
            offer = random_offer(groups, rng) if rng.random() < offers else groups
            waiting.append((desk.select(offer), set(offer)))
        if t >= lag:
            decision, present = waiting.popleft()
            if decision.group == decliner and rng.random() < 0.5:
                desk.cancel(decision)
            else:
                desk.update(decision, float(decision.group == "senior"))
                kept.append(Kept(decision.group, present))
    return kept


def largest_rise(steps):
    """Return the largest sum of any neighbouring steps."""
    sums = np.cumsum([0.0, *steps])
    return (sums - np.minimum.accumulate(sums)).max()


@pytest.mark.parametrize("floors", ["steady", "total"])
@pytest.mark.parametrize(("groups", "beta", "ceiling"), RULES)
def test_floors_and_ceilings_hold_over_the_rounds_that_were_kept(groups, beta, ceiling, floors):
    rng = random.Random(0)
    for lag, decliner, offers in [(3, "new", 0), (25, "senior", 0), (8, "new", 0.2)]:
        desk = desk_with(groups, beta, ceiling, floors=floors)
        kept = work(desk, groups, 2000, lag, decliner, offers, rng)
        calm = work(desk, groups, 300, 0, None, 0, rng)
        excess = desk.groups["excess"] if ceiling else [0] * len(groups)
        shares = zip(groups, beta.split(), (ceiling or "1 1 1").split(), excess, strict=False)
        for group, least, most, past in shares:
            got = np.array([each.group == group for each in kept + calm])
            due = np.array([float(least) * (group in each.present) for each in kept + calm])
            # Only the decisions that were still waiting can put a group behind or ahead.
            assert np.cumsum(due - got).max() < 1 + lag
            assert got.sum() >= int(due.sum() + 1e-6)
            forced = sum(each.group == group and each.present != set(groups) for each in kept)
            assert past <= forced
            if floors == "steady" or not offers:
                assert got.sum() - past < float(most) * len(got) + 1
            if not offers:
                assert np.cumsum(got - float(most)).max() < 1 + lag
            if floors == "steady":
                assert largest_rise(due - got) < 2 + lag
                assert largest_rise((due - got)[-150:]) < 2
                assert largest_rise(got[-150:] - float(most)) < 2


@pytest.mark.parametrize("floors", ["steady", "total"])
@pytest.mark.parametrize(("groups", "beta", "ceiling"), RULES)
def test_a_round_that_is_cancelled_at_once_leaves_no_trace(groups, beta, ceiling, floors):
    def last_group_first(seen):
        return np.arange(1, len(seen.group) + 1), np.arange(len(groups)) == len(groups) - 1

    options = {"floors": floors, "order": "turns"}
    plain, declining = (desk_with(groups, beta, ceiling, last_group_first, **options) for _ in "ab")
    rng = random.Random(1)
    for _ in range(150):
        declined = [declining.select(random_offer(groups, rng)) for _ in range(rng.randrange(3))]
        for decision in reversed(declined):
            declining.cancel(decision)
        # The favourite is always there, so that no round is left to a random draw.
        offer = random_offer(groups, rng) | {"senior": groups["senior"]}
        assert declining.select(offer)[1:] == plain.select(offer)[1:]
    assert declining.groups.equals(plain.groups)


def test_a_group_is_not_starved_after_many_old_rounds_of_another_are_cancelled():
    desk = desk_with(TWO, "0.2 0", "0.3 1", log=[("senior", "cy", 1), ("new", "ana", 0)] * 99)
    steady = desk_with(TWO, "0.2 0", None, floors="steady", log=[("new", "ana", 0)] * 99)
    for each, most_in_a_row in (desk, None), (steady, 5):
        made = [each.select() for _ in range(1000)]
        for decision in made:
            if decision.group == "senior":
                each.cancel(decision)
        later = "".join(each.select().group[0] for _ in range(100))
        # Total floors let it live off its surplus, and steady ones do not.
        assert max(map(len, later.split("n"))) <= (most_in_a_row or 100)
        assert ("n" in later) == bool(most_in_a_row)


def test_a_floor_holds_under_a_capacity_and_late_declines():
    desk = Allocator(TWO, "bf-eb", 0.2, floors="steady", capacity=3, seed=0)
    rng, waiting, free_rounds, done = random.Random(0), deque(), 0, 0
    for _ in range(3000):
        is_free = sum(decision.group == "new" for decision, _ in waiting) < 3
        waiting.append((desk.select(), is_free))
        if len(waiting) > 3:
            decision, was_free = waiting.popleft()
            if decision.group == "new" and rng.random() < 0.5:
                desk.cancel(decision)
            else:
                desk.update(decision, float(decision.group == "senior"))
                free_rounds += was_free
                done += decision.group == "new"
    assert done >= 0.2 * free_rounds - 4


@pytest.mark.parametrize("capacity", [None, 3])
@pytest.mark.parametrize("arms", [3, 70])
def test_turns_are_returned_at_the_shares_of_their_own_round(arms, capacity):
    rng, names, asked = np.random.default_rng(0), list(map(str, range(arms))), []

    def fickle(seen):
        asked.append((rng.random(arms) ** 3 + 1e-3) * seen.present)
        return asked[-1], [1]

    desk = Allocator({"g": names}, fickle, order="turns", batch=9, capacity=capacity, seed=0)
    waiting, owed, open_ones = deque(), np.zeros(arms), np.zeros(arms)
    for t in range(1500):
        offer = {"g": names[t % 3 :]} if rng.random() < 0.2 else None
        try:
            decision = desk.select(offer)
        except NobodyFree:
            continue
        shares = asked[-1] * (open_ones < (capacity or np.inf))
        change = shares / shares.sum()
        chosen = int(decision.arm)
        assert (owed + change)[chosen] > (owed + change)[shares > 0].max() - 1e-5
        change[chosen] -= 1
        owed += change
        open_ones[chosen] += 1
        waiting.append((decision, change))
        if len(waiting) > 5:
            decision, change = waiting.popleft()
            open_ones[int(decision.arm)] -= 1
            if rng.random() < 0.3:
                desk.cancel(decision)
                owed -= change
            else:
                desk.update(decision, 0.5)
    assert np.abs(owed).max() < 8


@pytest.mark.parametrize("is_reloaded", [False, True])
def test_a_decision_counts_towards_its_quota_again_when_later_rounds_are_cancelled(is_reloaded):
    desk = Allocator({"g": ["ana", "bo", "cy", "di"]}, "bf-eb", quota="1 per 3", seed=0)
    desk.select({"g": ["ana"]})
    later = [desk.select({"g": [name]}) for name in ("bo", "cy", "di")]
    if is_reloaded:
        desk.save("state.json")
        desk = Allocator.load("state.json")
    for decision in later:
        desk.cancel(decision)
    for _ in range(2):
        with pytest.raises(NobodyFree):
            desk.select({"g": ["ana"]})
    assert desk.select({"g": ["ana"]}).arm == "ana"


def test_what_a_cancellation_undoes_is_saved():
    options = {"floors": "steady", "order": "turns", "capacity": 9, "quota": "9 per 20"}
    desk, rng = desk_with(*RULES[6], **options), random.Random(0)
    made = [desk.select(rng.choice([None, {"senior": ["cy", "ed"]}])) for _ in range(20)]
    desk.add_arms({"late": ["flo"]})
    desk.retire_arm("senior", "ed")
    desk.save("state.json")
    later = []
    for each in desk, Allocator.load("state.json"):
        for decision in made[::-2] + made[:10:2]:
            each.cancel(decision)
        later.append([])
        for _ in range(60):
            each.finish(decision := each.select())
            later[-1].append(decision.arm)
    assert later[0] == later[1]
    assert len(Counter(later[0])) == 5
