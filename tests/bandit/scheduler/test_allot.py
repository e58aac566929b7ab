"""Allotting L rounds at once against dealing them one by one."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bfray.bandit.scheduler.allot import (
    Allotment,
    Odds,
    allot_arms,
    allot_groups,
    deal_groups,
    prepare,
)
from bfray.bandit.scheduler.deal import deal_round
from bfray.bandit.scheduler.plan import adopt, announce
from bfray.bandit.scheduler.state import NOBODY, goes_by_debt, new_arms, new_ledger, new_schedule
from bfray.bandit.scheduler.tree import build_trees, clear_trees
from bfray.bandit.seen import new_known
from bfray.engines.compiled.compiler import compile_as_written, entry_point
from tests.bandit.scheduler.helpers import rules_for

compile_as_written(
    allot_arms,
    allot_groups,
    deal_groups,
    prepare,
    deal_round,
    adopt,
    announce,
    build_trees,
    clear_trees,
)


@entry_point
def give_out(schedule, known, weights, free, means, odds, allotment, members, rounds, is_dealt):
    clear_trees(schedule)
    for g in range(0 if schedule.rules[0].is_steady else len(free)):
        schedule.ledger[g].credited = schedule.ledger[g].pulls
    adopt(schedule, known, weights, free, announce(schedule, known, rounds), means)
    if is_dealt:
        build_trees(schedule, members, known.present, known.starts)
        for _ in range(rounds):
            allotment.pulls[deal_round(schedule, NOBODY)[0]] += 1
    else:
        prepare(schedule, odds, known.starts)
        if schedule.rules[0].has_ceilings:
            deal_groups(schedule, allotment.rounds, rounds)
        else:
            allot_groups(schedule, odds, allotment.rounds, rounds, schedule.rules[0])
        allot_arms(schedule, odds, allotment, known.starts, schedule.rules[0])


def both_ways(sizes, beta, ceiling, plans, seed=0, **flags):
    """Each arm's pulls so far after each plan: dealt, and allotted."""
    group, results = np.repeat(range(len(sizes)), sizes), []
    for is_dealt in (True, False):
        rules = rules_for(
            has_absences=True,
            by_debt=goes_by_debt(beta),
            has_ceilings=bool(ceiling),
            stream=seed,
            **flags,
        )
        schedule = new_schedule(
            rules, new_ledger(beta, ceiling), (1.0,), new_arms(group), len(group), seed
        )
        known, pulls = new_known(group, len(sizes)), []
        for rounds, present, weights, free, means in plans:
            known.present[:] = present
            parts = [kind(np.zeros(len(sizes)), np.zeros(len(group))) for kind in (Odds, Allotment)]
            give_out(
                schedule,
                known,
                weights,
                free,
                means,
                *parts,
                np.arange(len(group)),
                rounds,
                is_dealt,
            )
            pulls.append(parts[1].pulls)
        results.append(np.cumsum(pulls, axis=0))
    return results


@st.composite
def problems(draw):
    sizes = draw(st.lists(st.integers(1, 8), min_size=2, max_size=4))
    whole = draw(st.sampled_from([5, 10, 12, 100]))
    floors = [draw(st.integers(0, whole // len(sizes))) for _ in sizes]
    ceilings = [draw(st.integers(-(-whole // len(sizes)), whole)) for _ in sizes]
    beta, ceiling = (tuple(Fraction(part, whole) for part in parts) for parts in (floors, ceilings))
    return sizes, beta, ceiling if draw(st.booleans()) else None


@settings(max_examples=150)
@given(problems(), st.booleans(), st.sampled_from([1, 0.7]), st.integers(0, 999))
def test_with_turns_both_give_the_same_rounds(problem, is_steady, attendance, seed):
    (sizes, beta, ceiling), rng, plans = problem, np.random.default_rng(seed), []
    arms, starts = sum(sizes), np.cumsum([0, *sizes[:-1]])
    for _ in range(12):
        present = (rng.random(arms) < attendance) | (np.arange(arms) == rng.integers(arms))
        favourite = rng.choice(np.repeat(range(len(sizes)), sizes)[present])
        free = 1.0 * (np.arange(len(sizes)) == favourite)
        plans.append(
            (rng.choice([1, 4, 33, 900, 5000]), present, rng.random(arms), free, rng.random(arms))
        )
    dealt, allotted = both_ways(
        sizes, beta, ceiling, plans, seed, is_steady=is_steady, by_turns=True
    )
    by_group = [np.add.reduceat(pulls, starts, axis=1) for pulls in (dealt, allotted)]
    if ceiling or is_steady:
        assert np.array_equal(*by_group)
        assert np.abs(dealt - allotted).max() <= 2
    else:  # A batch pays each total floor up to the next whole round, which can be a round sooner.
        assert np.abs(by_group[0] - by_group[1]).max() <= len(sizes)
        assert np.abs(dealt - allotted).max() <= 2 + len(sizes)


@pytest.mark.parametrize("ceiling", [None, (Fraction(1, 2), Fraction(3, 5))])
def test_at_random_both_draw_from_the_same_distribution(ceiling):
    beta, weights = (Fraction(1, 5), Fraction(1, 10)), np.array([1.0, 2, 1, 3, 4])
    plans = [(200, True, weights, np.array([0.3, 0.7]), weights)]
    runs = [
        both_ways([2, 3], beta, ceiling, plans, 7919 * seed, is_steady=True) for seed in range(600)
    ]
    dealt, allotted = np.array(runs)[:, :, 0].transpose(1, 0, 2)
    error = np.sqrt((dealt.var(axis=0) + allotted.var(axis=0)) / len(runs))
    assert np.all(np.abs(dealt.mean(axis=0) - allotted.mean(axis=0)) < 4 * error)
    assert dealt.std(axis=0) == pytest.approx(allotted.std(axis=0), rel=0.15)
