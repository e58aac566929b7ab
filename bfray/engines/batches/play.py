"""Playing a run from one plan to the next. It is compiled once, for every policy."""

from bfray.bandit.floors import Ledger, pass_rounds, reserve
from bfray.bandit.learning import batch_length, forgetting, take_in
from bfray.bandit.merits import Floats
from bfray.engines.batches.changes import change_world, next_change
from bfray.engines.batches.flight import drain_pools, next_cut, send
from bfray.engines.batches.plan import adopt, draw_pulls
from bfray.engines.batches.rewards import draw_rewards
from bfray.engines.batches.scoring import (
    add_to_averages,
    find_fair_policy,
    measure,
    score_arms,
    score_groups,
    snapshot,
)
from bfray.engines.batches.state import State
from bfray.engines.compiled.compiler import cold, compile_as_written, entry_point, hot
from bfray.engines.compiled.records import Row

REACHED, NEEDS_PLAN, BAD_CHOICE = range(3)

compile_as_written(pass_rounds, reserve, batch_length, forgetting, take_in)


@entry_point
def play(state: State, weights: Floats, free: Floats, until: int) -> tuple[int, int, int]:
    """Take the choice, if one was asked for, and play whole stretches until `until` is passed.

    Returns why it stopped, the rounds played, and the free rounds of the span to plan.
    """
    run, world = state.run[0], state.world
    is_measured = not run.needs_plan
    if run.needs_plan and not adopt(state.plan, world, weights, free, state.known.owed, run.free):
        return BAD_CHOICE, run.round, run.free
    run.needs_plan = False
    while run.round < until and not state.merit[0].merit_failed:
        if run.round == next_change(state.changes, True):
            _change(state)
            is_measured = False
        if run.round == run.span_end:
            _open_span(state)
            return NEEDS_PLAN, run.round, run.free
        if not is_measured:
            measure(state.score, world.starts, state.ledger, state.plan.chances, run.one_arm)
            is_measured = True
        _play_stretch(state)
    return REACHED, run.round, run.free


@hot
def _change(state: State) -> None:
    run, world, ledger = state.run[0], state.world, state.ledger
    add_to_averages(state.score, world, ledger, run.round)
    change_world(world, state.changes, run.round, run.horizon)
    for g in range(len(ledger)):
        is_present = False
        for i in range(world.starts[g], world.starts[g + 1]):
            is_present |= world.present[i]
        ledger[g].is_present = state.plan.present[g] = is_present
    find_fair_policy(state.score, world, state.merit[0])


@hot
def _open_span(state: State) -> None:
    run, ledger, known, flight = state.run[0], state.ledger, state.known, state.flight
    if run.round == run.batch_end:
        if run.round:
            kept, fresh = forgetting(run.round - run.batch_start, run.half_life)
            take_in(known.counts, known.totals, flight.ring[run.slot], kept, fresh)
            run.slot = (run.slot + 1) % len(flight.ring)
        length = batch_length(run.percent, run.longest, len(known.counts), run.round)
        run.batch_start, run.batch_end = run.round, min(run.round + length, run.horizon)
        drain_pools(run, flight, length)
    run.span_end = min(run.batch_end, next_change(state.changes, run.follows_drift))
    # Free pulls are credited only now, so that the span's stretches owe what the policy was told.
    for g in range(0 if run.is_steady else len(ledger)):
        ledger[g].credited = ledger[g].pulls
    rehearsal, run.free = state.stretch.before, run.span_end - run.round
    _copy(ledger, rehearsal)
    _reserve(run, rehearsal, run.free)
    for g in range(len(ledger)):
        known.owed[g] = rehearsal[g].owed
        run.free -= rehearsal[g].owed
    run.needs_plan = True


@hot
def _play_stretch(state: State) -> None:
    run, world, ledger, score = state.run[0], state.world, state.ledger, state.score
    before, group_rounds, pulls, earned = state.stretch
    mark = score.marks[score.tally[0].mark]
    end = min(run.span_end, mark, next_change(state.changes, True), next_cut(run, state.flight))
    rounds, run.round = end - run.round, end

    _copy(ledger, before)
    least_slack = _reserve(run, ledger, rounds)
    if least_slack < 0:
        score.tally[0].min_slack = min(score.tally[0].min_slack, least_slack)
    draw_pulls(run, state.plan, world.starts, ledger, group_rounds, pulls, rounds)
    draw_rewards(run, state.payout, world, pulls, earned)
    send(run, state.flight, pulls, earned, rounds)
    for g in range(len(ledger)):
        ledger[g].pulls += int(group_rounds[g])
    for i in range(len(pulls)):
        state.known.pulls[i] += pulls[i]

    score_arms(score, world.means, pulls, earned, run.one_arm)
    score_groups(score, before, ledger, run.one_arm)
    if end == mark:
        snapshot(score, ledger)
    if end == run.horizon:
        add_to_averages(score, world, ledger, end)


@cold
def _reserve(run: Row, ledger: Ledger, rounds: int) -> int:
    if run.has_floors:
        return reserve(ledger, rounds, run.is_steady, run.has_absences, run.by_debt)
    pass_rounds(ledger, rounds)
    return 0


@hot
def _copy(source: Ledger, target: Ledger) -> None:
    for g in range(len(source)):
        target[g] = source[g]
