"""Scoring each stretch against the fair policy of the moment. Nothing here alters a run.

With slots, every amount is exposure. Without them, exposure is pulls.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bfray.bandit.metrics import CURVES
from bfray.bandit.rows import Table, new_table
from bfray.bandit.scheduler.exposures import set_targets
from bfray.bandit.scheduler.state import Group, Ledger, Slot
from bfray.bandit.seen import ArmRow
from bfray.bandit.worlds.world import WorldState
from bfray.common.arrays import Booleans, Floats, Integers
from bfray.engines.batches.rewards import Earnings
from bfray.engines.compiled.compiler import cold, compile_as_written, hot
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.records import Row
from bfray.engines.record import GROUP_COLUMNS, GroupColumn, Record, recorded_rounds

compile_as_written(set_targets)


class Averaged(IntEnum):
    """These are averaged over the run for each arm, where the fair policy changes."""

    MEAN = 0
    FAIR_SHARE = 1


class Term(IntEnum):
    SUM = 0
    ROUNDS = 1


class Tally:
    reward: float
    expected_reward: float
    regret_group: float
    regret_within: float
    min_slack: int
    fairness_regret: float
    best_arm_reward: float  # that the best arm of each moment would have earned
    best_group_reward: float  # and the best group, shared by merit
    best_mean: float  # now
    best_value: float
    free_value: float  # of a round that no floor is due, under the ceilings
    mean_ease: float  # of the mix of work, on which merit is judged
    unserved: int
    averaged_until: int  # the rounds that `sums` covers
    mark: int  # the next recorded round's place


class RecordedMetrics:
    """The metrics at one recorded round, each under its name in the table of metrics."""

    reward: float
    expected_reward: float
    regret: float
    regret_group: float
    regret_within: float
    min_floor_slack: float
    fairness_regret: float
    best_arm_regret: float


class Score(NamedTuple):
    tally: Table[Tally]  # one row
    fair_shares: Floats  # each arm's π*, now
    values: Floats  # each group's R*, now
    distances: Floats  # of each group's chances from π*
    earned: Floats  # the sum of each arm's rewards
    # These two are empty if the fair policy never changes.
    sums: Floats  # by `Averaged`, `Term` and arm
    fair_pulls: Floats
    marks: Integers
    snapshots: Table[RecordedMetrics]
    groups: Floats  # as in a `Record`
    # The fair policy's own plan, where it has ceilings or slots to allow for.
    fair_groups: Table[Group]
    fair_slots: Table[Slot]


def new_score(
    arms: int, groups: int, horizon: int, changes: bool, mean_ease: float, slots: Table[Slot]
) -> Score:
    marks = recorded_rounds(horizon)
    return Score(
        tally=new_table(Tally, min_slack=1, mean_ease=mean_ease),  # no slack is higher at first
        fair_shares=np.zeros(arms),
        values=np.zeros(groups),
        distances=np.zeros(groups),
        earned=np.zeros(arms),
        sums=np.zeros((2, 2, arms * changes)),
        fair_pulls=np.zeros(arms * changes),
        marks=marks,
        snapshots=new_table(RecordedMetrics, len(marks)),
        groups=np.zeros((len(GROUP_COLUMNS), len(marks), groups)),
        fair_groups=new_table(Group, groups),
        fair_slots=new_table(Slot, len(slots), attention=slots["attention"], reach=1.0),
    )


def to_record(score: Score, world: WorldState, pulls: Floats, cpu_seconds: float) -> Record:
    t = score.marks.astype(np.float64)
    tally = score.tally
    curves = {name: score.snapshots[name] for name in CURVES}
    if not score.sums.size:
        # This also fills in the rounds that an earlier release played without counting it.
        curves["best_arm_regret"] = world.means.max() * t - curves["expected_reward"]
        arms = np.array([world.means, pulls, score.fair_shares])
        return Record(t, curves, score.groups, arms, cpu_seconds)
    means, fair_shares = score.sums[:, Term.SUM] / np.maximum(score.sums[:, Term.ROUNDS], 1)
    misplaced = float(np.abs(pulls - score.fair_pulls).sum() / 2)
    return Record(
        t,
        curves,
        score.groups,
        np.array([means, pulls, fair_shares]),
        cpu_seconds,
        yardsticks=np.concatenate([tally["best_arm_reward"], tally["best_group_reward"]]),
        misplaced=None if math.isnan(misplaced) else misplaced,
        unserved=float(tally["unserved"][0]),
    )


@cold
def find_fair_policy(
    score: Score, world: WorldState, present: Booleans, records: Floats, merit: Row
) -> None:
    """Work out each arm's fair share and each group's value, among the arms that are present."""
    tally = score.tally[0]
    shares = score.fair_shares
    means = world.means
    ease = tally.mean_ease
    tally.best_mean = tally.best_value = 0.0
    for g in range(len(score.values)):
        arms = range(np.uint64(world.starts[g]), np.uint64(world.starts[g + 1]))
        top = total = weights = 0.0
        size = 0
        for i in arms:
            top = max(top, means[i] * present[i])
            size += present[i]
        for i in arms:
            shares[i] = 0.0
            if present[i]:
                shares[i] = (
                    any_merit(merit, means[i] * ease, top * ease) * records[ArmRow.WEIGHT, i]
                )
                total += shares[i]
                weights += records[ArmRow.WEIGHT, i]
        shortfall = 0.0  # It is taken from the top, so that equal means give exactly that mean.
        for i in arms:
            if present[i]:
                shares[i] = shares[i] / total if total > 0 else records[ArmRow.WEIGHT, i] / weights
            shortfall += shares[i] * (top - means[i])
        score.values[g] = score.fair_groups[g].value = top - shortfall
        score.fair_groups[g].size = size
        tally.best_mean = max(tally.best_mean, top)
        tally.best_value = max(tally.best_value, score.values[g])
    tally.free_value = tally.best_value


@cold
def fill_by_value(score: Score, ledger: Ledger, filled: int, keeps_rules: bool) -> None:
    """Set the fair policy's targets: the floors, and then each group in order of value."""
    set_targets(ledger, score.fair_groups, score.fair_slots, filled, keeps_rules, keeps_rules)


@cold
def value_beyond_floors(score: Score) -> float:
    amount = value = 0.0
    for g in range(len(score.values)):
        beyond = score.fair_groups[g].target - score.fair_groups[g].floor_part
        amount = amount + beyond
        value = value + beyond * score.values[g]
    return value / amount if amount > 0 else score.tally[0].best_value


@cold
def measure(
    score: Score,
    starts: Integers,
    chances: Floats,
    present: Booleans,
    is_partial: bool,
    one_arm: bool,
) -> None:
    """Find each group's distance from its fair shares. An absent group keeps the one it had.

    `is_partial` says that the plan covers more arms than are `present`.
    """
    for g in range(len(score.distances)):
        arms = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        scale = 1.0
        if is_partial:
            total = 0.0
            for i in arms:
                total += chances[i] * present[i]
            scale = 1 / total
        distance = 0.0
        for i in arms:
            fair = score.fair_shares[i]
            chance = chances[i] * present[i] * scale
            distance += chance * 2 * (1 - fair) if one_arm else abs(chance - fair)
        if score.fair_groups[g].size:
            score.distances[g] = distance


@cold
def add_to_averages(score: Score, world: WorldState, t: int) -> None:
    """Count the means and fair shares that have held since the last call, up to round `t`."""
    rounds = t - score.tally[0].averaged_until
    score.tally[0].averaged_until = t
    for i in range(score.sums.shape[2]):
        if not math.isnan(world.cell_means[world.cells[i]]):
            score.sums[Averaged.MEAN, Term.SUM, i] += rounds * world.means[i]
            score.sums[Averaged.MEAN, Term.ROUNDS, i] += rounds
        if score.fair_groups[world.group[i]].size:
            score.sums[Averaged.FAIR_SHARE, Term.SUM, i] += rounds * score.fair_shares[i]
            score.sums[Averaged.FAIR_SHARE, Term.ROUNDS, i] += rounds


@hot
def score_stretch(
    score: Score,
    world: WorldState,
    earnings: Earnings,
    given: Floats,
    due: Floats,
    stretch: Row,
    one_arm: bool,
) -> None:
    """Add it to the tally. `given` is what each group got, and `due` what its floor grew by."""
    ease = stretch.ease
    reward = expected = distance = 0.0
    for i in range(stretch.first_arm, stretch.end_arm):
        score.earned[i] += earnings.totals[i]
        reward += earnings.totals[i]
        expected += earnings.exposures[i] * world.means[i]
        distance += earnings.exposures[i] * 2 * (1 - score.fair_shares[i])
    for i in range(len(score.fair_pulls)):
        score.fair_pulls[i] += given[world.group[i]] * score.fair_shares[i]
    tally = score.tally[0]
    tally.reward += reward
    tally.expected_reward += expected * ease
    tally.regret_within -= expected * ease
    tally.fairness_regret += distance * one_arm
    for g in range(len(given)):
        tally.regret_group += (given[g] - due[g]) * (tally.free_value - score.values[g]) * ease
        tally.regret_within += given[g] * score.values[g] * ease
        tally.fairness_regret += 0.0 if one_arm else given[g] * score.distances[g]
        tally.best_arm_reward += given[g] * tally.best_mean * ease
        tally.best_group_reward += given[g] * tally.best_value * ease


@cold
def snapshot(score: Score, ledger: Ledger) -> None:
    tally = score.tally[0]
    groups = score.groups
    at = tally.mark
    now = score.snapshots[at]
    now.reward = tally.reward
    now.expected_reward = tally.expected_reward
    now.regret = tally.regret_group + tally.regret_within
    now.regret_group = tally.regret_group
    now.regret_within = tally.regret_within
    now.min_floor_slack = tally.min_slack
    now.fairness_regret = tally.fairness_regret
    now.best_arm_regret = tally.best_arm_reward - tally.expected_reward
    for g in range(len(ledger)):
        groups[GroupColumn.PULLS, at, g] = ledger[g].pulls
        groups[GroupColumn.FLOOR, at, g] = ledger[g].floor
        groups[GroupColumn.POLICY_DISTANCE, at, g] = score.distances[g]
    tally.mark += 1
