"""A policy's choice as the chances that a span is drawn from."""

import math
from typing import NamedTuple

import numpy as np

from bfray.bandit.floors import Ledger
from bfray.bandit.merits import Booleans, Floats, Integers
from bfray.bandit.worlds.world import World
from bfray.engines.batches.samplers import condition, multinomial
from bfray.engines.compiled.compiler import cold
from bfray.engines.compiled.records import Row


class Plan(NamedTuple):
    chances: Floats  # each arm's, given its group
    conditional: Floats  # the same, as `multinomial` takes them
    free: Floats  # each group's chance of a free round, as `multinomial` takes it
    present: Booleans  # each group


def new_plan(arms: int, groups: int) -> Plan:
    return Plan(np.zeros(arms), np.zeros(arms), np.zeros(groups), np.ones(groups, np.bool_))


@cold
def adopt(
    plan: Plan, world: World, weights: Floats, free: Floats, owed: Integers, free_rounds: int
) -> bool:
    """False if `PolicyFunction.check` would refuse the choice."""
    top = _normalise(free, plan.present, plan.free, 0, len(free))
    is_valid = top > 0 or (top == 0 and free_rounds == 0)
    condition(plan.free, plan.free, 0, len(free))
    for g in range(len(free)):
        first, end = world.starts[g], world.starts[g + 1]
        top = _normalise(weights, world.present, plan.chances, first, end)
        condition(plan.chances, plan.conditional, first, end)
        gets_rounds = owed[g] > 0 or (free_rounds > 0 and free[g] > 0 and plan.present[g])
        is_valid &= top > 0 or (top == 0 and not gets_rounds)
    return is_valid


@cold
def draw_pulls(
    run: Row, plan: Plan, starts: Integers, ledger: Ledger, rounds: Floats, pulls: Floats, left: int
) -> None:
    """Share a stretch of `left` rounds: `rounds` gets each group's, and `pulls` each arm's."""
    for g in range(len(ledger)):
        left -= ledger[g].owed
    multinomial(run, float(left), plan.free, rounds, 0, len(rounds))
    for g in range(len(ledger)):
        rounds[g] += ledger[g].owed
        multinomial(run, rounds[g], plan.conditional, pulls, starts[g], starts[g + 1])


@cold
def _normalise(weights: Floats, present: Booleans, chances: Floats, first: int, end: int) -> float:
    """Chances for those present, equal if none has weight. Returns the top weight, or −1."""
    top = top_present = 0.0
    for i in range(first, end):
        if not 0 <= weights[i] < math.inf:
            return -1.0
        top = max(top, weights[i])
        top_present = max(top_present, weights[i] * present[i])
    total = 0.0
    for i in range(first, end):
        chances[i] = (weights[i] / top_present if top_present else 1.0) if present[i] else 0.0
        total += chances[i]
    scale = 1 / total if total else 0.0
    for i in range(first, end):
        chances[i] *= scale
    return top
