"""How often a race errs, on values whose truth is known."""

import numpy as np
import pytest

from bfray.sweep.results.race import Race, Status
from bfray.sweep.spec.question import Condition, Contest, Goal, Question

TRIALS, MOST_SEEDS = 200, 4096


def raced(table, goal=Goal.MINIMIZE, known_values=None, **parts):
    """`table` has an array for each metric, with a row for each configuration."""
    count, most_seeds = next(iter(table.values())).shape
    contest = Contest({}, tuple(map(str, range(count))), known_values)
    race = Race(Question(goal, "loss", (contest,), **parts), contest, most_seeds)
    while not race.is_over:
        race.judge(lambda config_id, metric, seeds: table[metric][int(config_id), :seeds])
    return race


def trials(draw, **question):
    return [raced(draw(np.random.default_rng(trial)), **question) for trial in range(TRIALS)]


def assert_seldom_wrong(races, right, least_answered=0.9):
    answered = [race for race in races if race.status is Status.ANSWERED]
    assert len(answered) >= least_answered * len(races)
    assert sum(race.leader not in right for race in answered) <= 0.05 * len(races)


JUST_OVER = np.append(1, np.full(19, 1.0501))[:, np.newaxis]


def test_with_19_rivals_just_over_the_tolerance():
    races = trials(lambda rng: {"loss": rng.normal(JUST_OVER, 0.5, (20, MOST_SEEDS))})
    assert_seldom_wrong(races, [0])


def test_with_skewed_values():
    def draw(rng):
        return {"loss": JUST_OVER * rng.lognormal(-0.32, 0.8, (20, 4 * MOST_SEEDS))}

    assert_seldom_wrong(trials(draw), [0])


@pytest.mark.parametrize("goal", [Goal.MINIMIZE, Goal.MAXIMIZE])
def test_with_a_rival_that_looks_best_and_fails_in_5_percent_of_its_runs(goal):
    def draw(rng):
        losses = rng.normal(np.linspace(1, 1.9, 10)[:, np.newaxis], 0.2, (10, MOST_SEEDS))
        losses[9] = rng.normal(0.8, 0.05, MOST_SEEDS) + 8 * (rng.random(MOST_SEEDS) < 0.05)
        return {"loss": losses if goal is Goal.MINIMIZE else -losses}

    assert_seldom_wrong(trials(draw, goal=goal), [0])


def test_with_better_rivals_that_just_break_a_condition():
    costs = np.array([0.9, 0.97, 1.001, 1.01, 1.02, 1.05])[:, np.newaxis]
    losses = np.array([2, 1.5, 1, 1, 1, 1])[:, np.newaxis]

    def draw(rng):
        shape = 6, MOST_SEEDS
        return {"loss": rng.normal(losses, 0.3, shape), "cost": rng.normal(costs, 0.2, shape)}

    races = trials(draw, conditions=(Condition("", "cost", False, 1, False),))
    assert_seldom_wrong(races, [1], least_answered=0)
    undecided = [race for race in races if race.status is Status.UNDECIDED]
    assert np.mean([race.leader == 1 and race.standings[2] == 1 for race in undecided]) > 0.95
    assert all(race.seeds_needed > MOST_SEEDS for race in undecided)


def test_the_largest_setting_within_a_share_of_the_baseline():
    betas = np.linspace(0, 0.5, 11)

    def draw(rng):
        world = rng.normal(1, 0.3, MOST_SEEDS)
        return {
            "reward": world * (1 - 0.18 * betas[:, np.newaxis])
            + rng.normal(0, 0.03, (11, MOST_SEEDS))
        }

    races = trials(
        draw,
        goal=Goal.MAXIMIZE,
        known_values=tuple(betas),
        conditions=(Condition("", "reward", True, 0.95, True),),
        baselines=dict.fromkeys(map(str, range(11)), "0"),
    )
    assert_seldom_wrong(races, [5], least_answered=0.8)
    assert np.median([race.seeds[[1, 10]] for race in races]) <= 32


def test_an_estimate_is_as_narrow_as_was_asked_and_holds_the_truth():
    races, misses = [], 0
    for trial in range(TRIALS):
        losses = np.random.default_rng(trial).lognormal(-0.125, 0.5, (1, MOST_SEEDS))
        races.append(race := raced({"loss": losses}, Goal.ESTIMATE))
        misses += abs(losses[0, : race.seeds[0]].mean() - 1) > 0.05
    assert {race.status for race in races} == {Status.ANSWERED}
    assert misses <= 0.05 * TRIALS
    assert max(race.seeds[0] for race in races) <= 2048
