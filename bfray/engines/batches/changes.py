"""Applying `bandit/worlds/` at the right rounds. Each kind of change has its own random stream."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.random import Stream, first_word, uniform
from bfray.bandit.rows import Table, new_table
from bfray.bandit.worlds.absence import take_attendance
from bfray.bandit.worlds.drift import drift
from bfray.bandit.worlds.history import enter_period, period_at
from bfray.bandit.worlds.world import WorldState
from bfray.common.arrays import Booleans, Floats
from bfray.common.limits import NEVER
from bfray.engines.compiled.compiler import compile_as_written, hot

compile_as_written(take_attendance, drift, enter_period, period_at)


class Cause(IntEnum):
    """Each built-in cause of change has the clock with this number."""

    PERIOD = 0
    DRIFT = 1
    SHIFT = 2


class ChangeTimer:
    at: int  # the round after which it next happens
    every: int
    share: float
    stream: np.uint64


class WorldCall:
    """The clock of a user's world function."""

    at: int
    every: int
    is_answered: bool  # `Changes` holds its answer for the round `at`.


class WorldAddresses:
    function: np.uint64  # 0 if Python calls it
    arguments: np.uint64


class Changes(NamedTuple):
    clocks: Table[ChangeTimer]
    periods: int  # An array of no dimensions holds it.
    draws: Floats  # each arm's, at the last drift
    call: Table[WorldCall]  # one row
    addresses: Table[WorldAddresses]  # one row
    answered_means: Floats
    answered_present: Booleans


def new_world(environment: Environment, seed: int) -> tuple[WorldState, Changes]:
    """Make it as it is before the changes of round 0. A still world has none."""
    arms = sum(environment.sizes)
    cell_means = environment.means_for(seed).astype(np.float64)
    world = WorldState(
        group=environment.group_of_arm.copy(),
        starts=np.cumsum([0, *environment.sizes]),
        ranges=environment.source.ranges(),
        absence_shares=np.zeros(arms),
        cell_means=cell_means,
        means=np.nan_to_num(cell_means[:arms]) if environment.periods > 1 else cell_means.copy(),
        cells=np.arange(arms),
        attendance=np.ones(arms),
        is_sent_away=np.zeros(arms, np.bool_),
        present=np.ones(arms, np.bool_),
    )
    clocks = new_table(ChangeTimer, len(Cause), at=NEVER)
    if environment.periods > 1:
        clocks["at"][Cause.PERIOD] = 0
    if step := environment.drift:
        clocks[Cause.DRIFT] = step.every, *step, first_word(seed, Stream.DRIFT)  # type: ignore[call-overload]
    if shift := environment.absence:
        clocks[Cause.SHIFT] = 0, shift.every, 0, first_word(seed, Stream.ABSENCE)  # type: ignore[call-overload]
        world.absence_shares[:] = shift.share
    answers = arms if environment.means_code else 0
    changes = Changes(
        clocks=clocks,
        periods=np.array(environment.periods),  # type: ignore[arg-type]
        draws=np.zeros(arms if step else 0),
        call=new_table(
            WorldCall, at=0 if answers else NEVER, every=environment.means_every or NEVER
        ),
        addresses=new_table(WorldAddresses),
        answered_means=np.zeros(answers),
        answered_present=np.zeros(answers, np.bool_),
    )
    return world, changes


@hot
def next_change(changes: Changes, with_drift: bool) -> int:
    clocks = changes.clocks
    at = min(clocks[Cause.PERIOD].at, clocks[Cause.SHIFT].at, changes.call[0].at)
    return min(at, clocks[Cause.DRIFT].at) if with_drift else at


@hot
def change_world(world: WorldState, changes: Changes, t: int, horizon: int) -> None:
    period = changes.clocks[Cause.PERIOD]
    step = changes.clocks[Cause.DRIFT]
    shift = changes.clocks[Cause.SHIFT]
    if period.at == t:
        number, period.at = period_at(t, changes.periods, horizon)
        enter_period(world, number)
    if changes.call[0].at == t:
        _adopt_answer(world, changes)
    if step.at == t:
        _tick(step, changes.draws)
        drift(world, step.share, changes.draws)
    if shift.at == t:
        _tick(shift, world.attendance)
    take_attendance(world)


@hot
def _adopt_answer(world: WorldState, changes: Changes) -> None:
    call = changes.call[0]
    call.at += call.every
    call.is_answered = False
    for i in range(len(world.means)):
        world.means[i] = world.cell_means[i] = changes.answered_means[i]
        world.cells[i] = i
        world.is_sent_away[i] = not changes.answered_present[i]


@hot
def _tick(clock: ChangeTimer, draws: Floats) -> None:
    clock.at += clock.every
    for i in range(len(draws)):
        draws[i] = uniform(clock)
