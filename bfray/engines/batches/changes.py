"""Applying `bandit/worlds/` at the right rounds. Each kind of change has its own random stream."""

from typing import NamedTuple

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.random import Stream, first_word, uniform
from bfray.bandit.worlds.absence import take_attendance
from bfray.bandit.worlds.drift import drift
from bfray.bandit.worlds.history import enter_period, period_at
from bfray.bandit.worlds.world import World
from bfray.common.arrays import Floats
from bfray.common.limits import NEVER
from bfray.engines.compiled.compiler import cold, compile_as_written, hot
from bfray.engines.compiled.records import Row, Rows, record

# `at` is the round after which it next happens.
CLOCK = record(at="i8", every="i8", share="f8", stream="u8")
PERIOD, DRIFT, SHIFT = range(3)

compile_as_written(take_attendance, drift, enter_period, period_at)


class Changes(NamedTuple):
    clocks: Rows
    periods: int
    draws: Floats  # each arm's, at the last drift


def new_world(environment: Environment, seed: int) -> tuple[World, Changes]:
    """As it is before the changes of round 0."""
    arms = sum(environment.sizes)
    world = World(
        group=environment.group_of_arm.copy(),
        starts=np.cumsum([0, *environment.sizes]),
        ranges=environment.source.ranges(),
        cell_means=environment.means_for(seed).astype(np.float64),
        means=np.zeros(arms),
        cells=np.arange(arms),
        attendance=np.ones(arms),
        present=np.ones(arms, np.bool_),
    )
    clocks = np.zeros(3, CLOCK)
    clocks["at"] = 0, NEVER, NEVER
    if step := environment.drift:
        clocks[DRIFT] = step.every, *step, first_word(seed, Stream.DRIFT)
    if shift := environment.absence:
        clocks[SHIFT] = 0, *shift, first_word(seed, Stream.ABSENCE)
    return world, Changes(clocks, environment.periods, np.zeros(arms if step else 0))


@hot
def next_change(changes: Changes, with_drift: bool) -> int:
    at: int = min(changes.clocks[PERIOD].at, changes.clocks[SHIFT].at)
    return min(at, changes.clocks[DRIFT].at) if with_drift else at


@cold
def change_world(world: World, changes: Changes, t: int, horizon: int) -> None:
    period, step, shift = changes.clocks[PERIOD], changes.clocks[DRIFT], changes.clocks[SHIFT]
    if period.at == t:
        number, period.at = period_at(t, changes.periods, horizon)
        enter_period(world, number)
    if step.at == t:
        _tick(step, changes.draws)
        drift(world, step.share, changes.draws)
    if shift.at == t:
        _tick(shift, world.attendance)
    take_attendance(world, shift.share)


@hot
def _tick(clock: Row, draws: Floats) -> None:
    clock.at += clock.every
    for i in range(len(draws)):
        draws[i] = uniform(clock)
