"""The steps that avoid a pass over the groups, against plain ones that make it."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from bfray.bandit.rows import new_table
from bfray.bandit.scheduler.exposures import rank_slots, set_targets
from bfray.bandit.scheduler.floors import reserve
from bfray.bandit.scheduler.ranking import make_heap, remove_top
from bfray.bandit.scheduler.state import Group, Slot, new_ledger
from bfray.bandit.scheduler.tournament import Match, count_owed
from bfray.engines.compiled.compiler import compile_as_written, entry_point
from tests.bandit.scheduler.helpers import rules_for

compile_as_written(reserve, count_owed)


@entry_point
def count_both_ways(rules, scanned, ranked, matches, rounds):
    reserve(rules[0], scanned, rounds)
    count_owed(rules[0], ranked, matches, rounds)


@pytest.mark.parametrize("by_debt", [False, True])
@pytest.mark.parametrize("is_steady", [False, True])
def test_the_tournament_counts_what_the_scan_does(is_steady, by_debt):
    rng = np.random.default_rng(0)
    rules = rules_for(is_steady=is_steady, by_debt=by_debt, has_absences=True)
    for _ in range(300):
        groups = int(rng.choice([1, 2, 3, 7, 40]))
        parts = rng.integers(0, rng.choice([2, 30, 10**15]), groups).tolist()
        whole = max(sum(parts) + int(sum(parts) * rng.choice([0, 0.01, 1])), 1)
        ledger = new_ledger(tuple(Fraction(part, whole) for part in parts))
        # Cancellations can leave any debt, and total floors any surplus.
        ledger["floor"] = 50
        ledger["credited"] = 51 + rng.integers(-1, 2, groups) * rng.choice([0, 1, 6])
        for column in ("remainder", "head_start"):
            ledger[column] = rng.integers(0, ledger["denominator"])
        ledger["is_present"] = rng.random(groups) < rng.choice([0.6, 1])
        rounds = int(rng.choice([1, 5, 60, 3000]) + rng.integers(3))
        ranked = ledger.copy()
        count_both_ways(rules, ledger, ranked, new_table(Match, 2 * groups), rounds)
        assert ranked["owed"].tolist() == ledger["owed"].tolist()


def test_the_heap_gives_the_highest_priority_first_and_ties_in_order():
    priorities = np.random.default_rng(0).integers(0, 9, 50).tolist()
    heap = new_table(Group, 50, priority=priorities, ranked=range(50)).view(np.recarray)
    make_heap(heap, 50)
    order = []
    for size in range(50, 0, -1):
        order.append(heap[0].ranked)
        remove_top(heap, size)
    assert order == sorted(range(50), key=lambda g: -priorities[g])


def plain_targets(beta, ceiling, sizes, values, favourite, reach):
    """Raise one group at a time, by as much as every set of groups allows."""
    members = (np.arange(1, 2 ** len(sizes))[:, None] >> np.arange(len(sizes))) & 1
    limits = reach[np.minimum(members @ sizes, len(reach)) - 1]
    whole, targets = reach[-1], np.zeros(len(sizes))
    by_value = np.argsort(-values)
    wishes = [(g, share * whole) for g, share in enumerate(beta)]
    wishes += [(g, ceiling * whole) for g in (favourite, *by_value)]
    for g, level in wishes + [(g, whole) for g in by_value]:
        room = (limits - members @ targets)[members[:, g] == 1].min()
        targets[g] += max(min(level - targets[g], room), 0)
    return targets


def test_targets_are_the_most_that_every_set_of_groups_allows():
    rng = np.random.default_rng(0)
    for _ in range(60):
        count = int(rng.integers(2, 10))
        sizes, values = rng.choice([1, 1, 2, 4], count), rng.random(count)
        filled = int(rng.integers(2, sizes.sum() + 1))
        beta = tuple(Fraction(int(part), 10 * count) for part in rng.integers(0, 10, count))
        ceiling, favourite = min(Fraction(int(rng.integers(1, 4)), count), 1), rng.integers(count)
        is_favourite = np.arange(count) == favourite
        groups = new_table(Group, count, value=values, free_chance=is_favourite)
        # A NumPy record has a `size` of its own.
        groups = [SimpleNamespace(**dict(zip(groups.dtype.names, g, strict=True))) for g in groups]
        for group, size in zip(groups, sizes, strict=True):
            group.size = size
        slots = new_table(Slot, filled, attention=rng.uniform(0.05, 1, filled)).view(np.recarray)
        ledger = new_ledger(beta, (ceiling,) * count).view(np.recarray)
        rank_slots(slots, filled)
        set_targets(ledger, groups, slots, filled, True, True)
        expected = plain_targets(beta, ceiling, sizes, values, favourite, slots["reach"])
        assert [group.target for group in groups] == pytest.approx(expected, abs=1e-9)
