"""The steps that only some runs need. Each is compiled apart, when a sweep first needs it.

`play` calls a part by its address. So a sweep does not wait for code that it will not use, and the
three forms of `play` share each part. `engines/programs.py` says which parts a run needs.
"""

from collections.abc import Callable

from bfray.bandit.learning import bound_sums
from bfray.bandit.rows import copy_rows
from bfray.bandit.scheduler.allot import deal_groups
from bfray.bandit.scheduler.order import next_group
from bfray.engines.batches.changes import change_world
from bfray.engines.batches.pending import drain_pools, send
from bfray.engines.batches.rewards import draw_graded_reward
from bfray.engines.batches.scoring import add_to_averages, fill_by_value, value_beyond_floors
from bfray.engines.batches.state import State
from bfray.engines.compiled.compiler import call_at, compile_as_written, hot

# A group that is a rounds above its floor before a stretch of L, and b after it, dips below it with
# a chance under exp(-8 (a + 1)(b + 1) / L). Past this ratio, that is less than 1e-17.
_SAFE_RATIO = 5

compile_as_written(bound_sums, copy_rows, deal_groups, next_group)


def changes(state: State) -> None:
    """Change the world. If it has a function that gives no usable answer, nothing is changed."""
    run = state.run[0]
    world = state.world
    call = state.changes.call[0]
    if call.at == run.round and not call.is_answered:
        addresses = state.changes.addresses[0]
        if addresses.function:
            call_at(addresses.function, state.changes)
        if not call.is_answered:
            return
    add_to_averages(state.score, world, run.round)
    change_world(world, state.changes, run.round, run.horizon)
    run.is_judged = False
    told = state.request.means
    for i in range(len(told)):
        told[i] = world.means[i] * state.score.tally[0].mean_ease
    # A user's world does not say beforehand whether it will send anyone away.
    rules = state.schedule.rules[0]
    if not rules.has_absences and _is_anyone_away(state):
        rules.has_absences = True
        rules.by_debt = run.floors_go_by_debt


def graded_rewards(state: State) -> None:
    stretch = state.stretch[0]
    for i in range(stretch.first_arm, stretch.end_arm):
        draw_graded_reward(state.run[0], state.payout, state.world, state.earnings, stretch.ease, i)


def bounded_rewards(state: State) -> None:
    """Show a built-in policy the normal rewards that have just been taken in."""
    stretch = state.stretch[0]
    for i in range(stretch.first_waiting, stretch.end_waiting):
        bound_sums(state.unbounded_sums, state.request.known.records, state.payout.noise, i)


def delayed_sending(state: State) -> None:
    stretch = state.stretch[0]
    send(state.run[0], state.pending, stretch.kind, state.earnings, stretch.rounds)


def delayed_arrivals(state: State) -> None:
    drain_pools(state.run[0], state.pending, state.stretch[0].rounds)


def fair_under_ceilings(state: State) -> None:
    fill_by_value(state.score, state.schedule.ledger, 1, True)
    state.score.tally[0].free_value = value_beyond_floors(state.score)


def allot_under_ceilings(state: State) -> None:
    stretch = state.stretch[0]
    stretch.least_slack = deal_groups(state.schedule, state.allotment.rounds, stretch.rounds)


def slack_without_floors(state: State) -> None:
    """Look for a floor that was broken within the stretch, and mended by its end.

    The rounds are put in the order that the run's trace gives them, from the scheduler's stream.
    """
    stretch = state.stretch[0]
    before = state.earlier_ledger
    after = state.schedule.ledger
    is_at_risk = False
    for g in range(len(after)):
        slack_before = before[g].pulls - before[g].floor
        slack_after = after[g].pulls - after[g].floor
        if slack_after < 0:
            return  # The verdict is certain.
        is_near = (slack_before + 1.0) * (slack_after + 1.0) < _SAFE_RATIO * stretch.rounds
        is_at_risk |= is_near and after[g].floor > before[g].pulls
    if not is_at_risk:
        return
    ledger = state.schedule.spare_ledger
    left = state.due
    copy_rows(before, ledger)
    for g in range(len(ledger)):
        left[g] = state.allotment.rounds[g]
    for _ in range(stretch.rounds):
        chosen = next_group(ledger, False, left, state.schedule.rules[0])
        left[chosen] -= 1
        ledger[chosen].pulls += 1
        for g in range(len(ledger)):
            stretch.least_slack = min(stretch.least_slack, ledger[g].pulls - ledger[g].floor)


@hot
def _is_anyone_away(state: State) -> bool:
    is_away = False
    for i in range(len(state.world.present)):
        is_away |= not state.world.present[i]
    return is_away


# Each is named as its field of `Addresses`.
PARTS: dict[str, Callable[[State], None]] = {
    part.__name__: part
    for part in (
        changes,
        graded_rewards,
        bounded_rewards,
        delayed_sending,
        delayed_arrivals,
        fair_under_ceilings,
        allot_under_ceilings,
        slack_without_floors,
    )
}
