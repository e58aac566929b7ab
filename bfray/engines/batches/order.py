"""An order for a stretch's pulls, for `bfray trace`: owed ones by their rule, others at random."""

from collections.abc import Iterator

import numpy as np

from bfray.bandit.floors import FREE, Ledger, owed_group, pass_rounds
from bfray.bandit.merits import Floats, Integers
from bfray.common.limits import NEVER
from bfray.engines.batches.state import State, Stretch
from bfray.engines.compiled.compiler import compile_as_written, entry_point, hot
from bfray.engines.compiled.random import uniform
from bfray.engines.compiled.records import Row, Rows, record

ORDER = record(stream="u8", by_debt="?", is_binary="?")

compile_as_written(owed_group, pass_rounds)


def in_order(state: State, order: Rows, rounds: int, most: int) -> Iterator[Floats]:
    """The arm and reward of the last stretch's first `rounds`. This uses the stretch up."""
    stretch = state.stretch
    stretch.before["owed"] = state.ledger["owed"]
    sums = np.append(0, np.cumsum(stretch.pulls))
    places = np.arange(len(sums))
    tree = sums - sums[places & (places - 1)]  # Fenwick's, of the pulls that are left
    for first in range(0, rounds, most):
        rows = np.empty((min(most, rounds - first), 2))
        _fill(order, stretch, state.world.starts, tree, rows)
        yield rows


@entry_point
def _fill(order: Rows, stretch: Stretch, starts: Integers, tree: Floats, rows: Floats) -> None:
    ledger, rounds, pulls, earned = stretch
    for row in range(len(rows)):
        g = _next_group(order[0], ledger, rounds)
        spot, place = np.floor(uniform(order[0]) * rounds[g]), starts[g]
        while place:
            spot, place = spot + tree[place], place & (place - 1)
        arm = _take(tree, spot)
        reward = earned[arm] / pulls[arm]
        if order[0].is_binary:
            reward = 1.0 if uniform(order[0]) < reward else 0.0
        rows[row, 0], rows[row, 1] = arm, min(max(reward, 0.0), 1.0)
        earned[arm] -= reward
        pulls[arm] -= 1
        rounds[g] -= 1


@hot
def _next_group(order: Row, ledger: Ledger, rounds: Floats) -> int:
    free = 0.0
    for g in range(len(ledger)):
        free += rounds[g] - ledger[g].owed
        if ledger[g].owed == 0:
            ledger[g].credited = NEVER
    chosen = owed_group(ledger, order.by_debt)
    pass_rounds(ledger, 1)
    if chosen == FREE and free:
        spot = np.floor(uniform(order) * free)
        while spot >= 0:
            chosen += 1
            spot -= rounds[chosen] - ledger[chosen].owed
        return chosen
    while chosen == FREE or ledger[chosen].owed == 0:  # only pulls not yet due are left
        chosen += 1
    ledger[chosen].owed -= 1
    ledger[chosen].credited += 1
    return chosen


@hot
def _take(tree: Floats, spot: float) -> int:
    """Remove the pull that has `spot` others before it, and return its arm."""
    arm = 0
    for bit in range(20, -1, -1):
        place = arm + (1 << bit)
        if place < len(tree):
            if tree[place] <= spot:
                arm, spot = place, spot - tree[place]
            else:
                tree[place] -= 1
    return arm
