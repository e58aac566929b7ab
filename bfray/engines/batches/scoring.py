"""Scoring each stretch against the fair policy of the moment. Nothing here alters a run."""

import math
from typing import NamedTuple

import numpy as np

from bfray.bandit.floors import Ledger
from bfray.bandit.merits import Floats, Integers
from bfray.bandit.worlds.world import World
from bfray.engines.compiled.compiler import cold
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.records import Row, Rows, record
from bfray.engines.record import GROUP_COLUMNS, METRICS, Record, recorded_rounds

TALLY = record(
    reward="f8",
    expected_reward="f8",
    regret_group="f8",
    regret_within="f8",
    min_slack="i8",
    fairness_regret="f8",
    best_arm_reward="f8",  # that the best arm of each moment would have earned
    best_group_reward="f8",  # and the best group, shared by merit
    best_mean="f8",  # now
    best_value="f8",
    averaged_until="i8",  # the rounds that `sums` covers
    mark="i8",  # the next recorded round's place
)


class Score(NamedTuple):
    tally: Rows
    fair_shares: Floats  # each arm's π*, now
    values: Floats  # each group's R*, now
    distances: Floats  # of each group's chances from π*
    sums: Floats  # of the mean and of π*, by (value, rounds that had one), by arm
    marks: Integers
    curves: Floats  # as in a `Record`
    groups: Floats


def new_score(arms: int, groups: int, horizon: int, changes: bool) -> Score:
    tally, marks = np.zeros(1, TALLY), recorded_rounds(horizon)
    tally["min_slack"] = 1  # no slack is higher after the first round
    now = np.zeros(arms), np.zeros(groups), np.zeros(groups)
    curves = np.zeros((len(METRICS), len(marks)))
    by_group = np.zeros((len(GROUP_COLUMNS), len(marks), groups))
    return Score(tally, *now, np.zeros((2, 2, arms * changes)), marks, curves, by_group)


def to_record(score: Score, world: World, pulls: Floats, cpu_seconds: float) -> Record:
    means, fair_shares, yardsticks = world.means, score.fair_shares, None
    if score.sums.size:
        means, fair_shares = score.sums[:, 0] / np.maximum(score.sums[:, 1], 1)
        yardsticks = np.array([score.tally[0][f"best_{of}_reward"] for of in ("arm", "group")])
    t, arms = score.marks.astype(np.float64), np.array([means, pulls, fair_shares])
    return Record(t, score.curves, score.groups, arms, cpu_seconds, yardsticks)


@cold
def find_fair_policy(score: Score, world: World, merit: Row) -> None:
    tally, shares = score.tally[0], score.fair_shares
    tally.best_mean = tally.best_value = 0.0
    for g in range(len(score.values)):
        arms = range(world.starts[g], world.starts[g + 1])
        top, total, present = 0.0, 0.0, 0
        for i in arms:
            top, present = max(top, world.means[i] * world.present[i]), present + world.present[i]
        for i in arms:
            shares[i] = any_merit(merit, world.means[i], top) if world.present[i] else 0.0
            total += shares[i]
        shortfall = 0.0  # from the top, so that equal means give exactly that mean
        for i in arms:
            shares[i] = shares[i] / total if total > 0 else world.present[i] / max(present, 1)
            shortfall += shares[i] * (top - world.means[i])
        score.values[g] = top - shortfall
        tally.best_mean = max(tally.best_mean, top)
        tally.best_value = max(tally.best_value, score.values[g])


@cold
def measure(score: Score, starts: Integers, ledger: Ledger, chances: Floats, one_arm: bool) -> None:
    """An absent group keeps its last distance."""
    for g in range(len(ledger)):
        distance = 0.0
        for i in range(starts[g], starts[g + 1]):
            fair = score.fair_shares[i]
            distance += chances[i] * 2 * (1 - fair) if one_arm else abs(chances[i] - fair)
        if ledger[g].is_present:
            score.distances[g] = distance


@cold
def add_to_averages(score: Score, world: World, ledger: Ledger, t: int) -> None:
    rounds, score.tally[0].averaged_until = t - score.tally[0].averaged_until, t
    for i in range(score.sums.shape[2]):
        if not math.isnan(world.cell_means[world.cells[i]]):
            score.sums[0, 0, i] += rounds * world.means[i]
            score.sums[0, 1, i] += rounds
        if ledger[world.group[i]].is_present:
            score.sums[1, 0, i] += rounds * score.fair_shares[i]
            score.sums[1, 1, i] += rounds


@cold
def score_arms(score: Score, means: Floats, pulls: Floats, earned: Floats, one_arm: bool) -> None:
    reward = expected = distance = 0.0
    for i in range(len(pulls)):
        reward += earned[i]
        expected += pulls[i] * means[i]
        distance += pulls[i] * 2 * (1 - score.fair_shares[i])
    tally = score.tally[0]
    tally.reward += reward
    tally.expected_reward += expected
    tally.regret_within -= expected
    tally.fairness_regret += distance * one_arm


@cold
def score_groups(score: Score, before: Ledger, ledger: Ledger, one_arm: bool) -> None:
    tally = score.tally[0]
    for g in range(len(ledger)):
        rounds, floor = ledger[g].pulls - before[g].pulls, ledger[g].floor - before[g].floor
        tally.regret_group += (rounds - floor) * (tally.best_value - score.values[g])
        tally.regret_within += rounds * score.values[g]
        tally.fairness_regret += 0.0 if one_arm else rounds * score.distances[g]
        tally.best_arm_reward += rounds * tally.best_mean
        tally.best_group_reward += rounds * tally.best_value
        tally.min_slack = min(tally.min_slack, ledger[g].pulls - ledger[g].floor)


@cold
def snapshot(score: Score, ledger: Ledger) -> None:
    tally, curves, groups = score.tally[0], score.curves, score.groups
    at = tally.mark
    curves[0, at], curves[1, at] = tally.reward, tally.expected_reward
    curves[2, at] = tally.regret_group + tally.regret_within
    curves[3, at], curves[4, at] = tally.regret_group, tally.regret_within
    curves[5, at], curves[6, at] = tally.min_slack, tally.fairness_regret
    for g in range(len(ledger)):
        groups[0, at, g], groups[1, at, g] = ledger[g].pulls, ledger[g].floor
        groups[2, at, g] = score.distances[g]
    tally.mark += 1
