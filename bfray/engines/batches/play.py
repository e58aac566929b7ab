"""Playing a run. It is compiled once for each kind of `Extras`, and serves every policy."""

from enum import IntEnum

from bfray.bandit.learning import batch_length, forgetting, take_in_arm
from bfray.bandit.random import skip_draws
from bfray.bandit.rows import copy_rows
from bfray.bandit.scheduler.allot import Odds, allot_arms, allot_groups, prepare
from bfray.bandit.scheduler.pages import plan_pages
from bfray.bandit.scheduler.plan import adopt, announce
from bfray.bandit.scheduler.tree import build_trees
from bfray.bandit.seen import ArmRow
from bfray.engines.batches import paging, singly
from bfray.engines.batches.changes import next_change
from bfray.engines.batches.pending import next_cut, send_at_once
from bfray.engines.batches.rewards import draw_binary_reward
from bfray.engines.batches.scoring import (
    add_to_averages,
    find_fair_policy,
    measure,
    score_stretch,
    snapshot,
)
from bfray.engines.batches.state import Pages, State, Work
from bfray.engines.compiled.asking import ask
from bfray.engines.compiled.compiler import call_at, compile_as_written, hot

compile_as_written(batch_length, forgetting, take_in_arm, skip_draws, copy_rows)
compile_as_written(allot_arms, allot_groups, prepare, adopt, announce, plan_pages, build_trees)


class Stop(IntEnum):
    """Why `play` has returned to Python."""

    REACHED = 0
    NEEDS_PLAN = 1  # A policy in Python must answer the request.
    BAD_CHOICE = 2
    NEEDS_MEANS = 3  # A world in Python must answer, or a compiled one has answered wrongly.
    AT_MARK = 4  # The last round is a recorded one, at which a user's metrics are to be taken.


def play(
    state: State, odds: Odds | None, work: Work | None, pages: Pages | None, until: int
) -> tuple[int, int, int]:
    """Play whole stretches until `until` is passed, or until Python is needed.

    It returns the value of its `Stop`, the rounds played, and the free rounds of the span to plan.
    """
    run = state.run[0]
    request = state.request
    context = request.context[0]
    is_measured = False
    while run.needs_plan or (run.round < until and not request.merit[0].merit_failed):
        if not run.needs_plan:
            if run.round == next_change(state.changes, True):
                call_at(state.addresses[0].changes, state)
                if run.round == state.changes.call[0].at:
                    return Stop.NEEDS_MEANS.value, run.round, 0
            if work is not None:
                singly.begin_round(state, work)
            if run.round == run.span_end:
                _open_span(state, odds, work)
                if run.needs_plan:
                    if not context.address:
                        return Stop.NEEDS_PLAN.value, run.round, context.free
                    ask(request)
        if run.needs_plan:
            if not _adopt(state, odds, work, pages):
                return Stop.BAD_CHOICE.value, run.round, context.free
            is_measured = False
        if not run.is_judged:
            _update_fair_policy(state, work, pages)
            is_measured = False
        if not is_measured:
            _measure_distances(state, work)
            is_measured = True
        is_at_mark = _play_stretch(state, odds, work, pages)
        if is_at_mark and run.stops_at_marks:
            return Stop.AT_MARK.value, run.round, 0
    return Stop.REACHED.value, run.round, 0


@hot
def _update_fair_policy(state: State, work: Work | None, pages: Pages | None) -> None:
    """Find the fair policy of the moment."""
    request = state.request
    present = state.world.present if work is None else work.available
    find_fair_policy(state.score, state.world, present, request.known.records, request.merit[0])
    if pages is not None and work is not None:
        paging.find_fair_pages(state, work, pages)
    elif state.schedule.rules[0].has_ceilings:
        call_at(state.addresses[0].fair_under_ceilings, state)
    state.run[0].is_judged = True


@hot
def _measure_distances(state: State, work: Work | None) -> None:
    """Find how far the plan is from the fair policy."""
    schedule = state.schedule
    world = state.world
    present = world.present if work is None else work.available
    is_partial = schedule.rules[0].has_limits
    measure(state.score, world.starts, schedule.chances, present, is_partial, state.run[0].one_arm)


@hot
def _open_span(state: State, odds: Odds | None, work: Work | None) -> None:
    """Fill in the request for the rounds up to the next change of the policy's view."""
    run = state.run[0]
    ledger = state.schedule.ledger
    known = state.request.known
    if run.round == run.batch_end:
        _open_batch(state, odds, work)
    run.span_end = min(run.batch_end, next_change(state.changes, run.follows_drift))
    if work is None:
        for i in range(len(known.present)):
            known.present[i] = state.world.present[i]
    else:
        singly.make_offer(state, work)
    if not state.schedule.rules[0].is_steady:
        # Free pulls are credited only now, so that the span owes what the policy was told.
        for g in range(len(ledger)):
            ledger[g].credited = ledger[g].pulls
    context = state.request.context[0]
    context.t = run.round
    context.free = announce(state.schedule, known, run.span_end - run.round)
    context.is_answered = True
    run.needs_plan = _is_any_group_present(state)


@hot
def _is_any_group_present(state: State) -> bool:
    ledger = state.schedule.ledger
    is_present = False
    for g in range(len(ledger)):
        is_present |= ledger[g].is_present
    return is_present


@hot
def _open_batch(state: State, odds: Odds | None, work: Work | None) -> None:
    """Take in the rewards of the batch that has ended, and begin the next."""
    run = state.run[0]
    stretch = state.stretch[0]
    pending = state.pending
    records = state.request.known.records
    arms = records.shape[1]
    is_delayed = state.addresses[0].delayed_sending != 0
    if run.round:
        kept, fresh = forgetting(run.round - run.batch_start, run.half_life)
        if work is not None or is_delayed or run.half_life:
            stretch.first_waiting = 0
            stretch.end_waiting = arms
        is_bounded = state.unbounded_sums.size > 0
        sums = state.unbounded_sums if is_bounded else records
        if odds is not None:
            arrived = pending.ring[run.slot, 0]
            for i in range(stretch.first_waiting, stretch.end_waiting):
                take_in_arm(sums, arrived, kept, fresh, i)
        if work is not None:
            singly.learn(work, pending.ring[run.slot], sums, kept, fresh, state.payout.noise > 0)
        if is_bounded:
            call_at(state.addresses[0].bounded_rewards, state)
        run.slot = run.slot + 1 if run.slot + 1 < len(pending.ring) else 0
    stretch.first_waiting = arms
    stretch.end_waiting = 0
    stretch.rounds = batch_length(run.percent, run.longest, arms, run.round)
    run.batch_start = run.round
    run.batch_end = min(run.round + stretch.rounds, run.horizon)
    if len(pending.pools):
        call_at(state.addresses[0].delayed_arrivals, state)


@hot
def _adopt(state: State, odds: Odds | None, work: Work | None, pages: Pages | None) -> bool:
    """Make the policy's answer the plan. Return False if it cannot be one."""
    request = state.request
    schedule = state.schedule
    starts = state.world.starts
    context = request.context[0]
    known = request.known
    if not context.is_answered:
        return False
    if not adopt(schedule, known, request.weights, request.free, context.free, request.means):
        return False
    if odds is not None:
        prepare(schedule, odds, starts)
    if pages is not None:
        plan_pages(schedule, starts)
    if work is not None:
        build_trees(schedule, work.members, known.present, starts)
    state.run[0].needs_plan = False
    return True


@hot
def _play_stretch(state: State, odds: Odds | None, work: Work | None, pages: Pages | None) -> bool:
    """Give out the rounds up to the next event, pay and score them. Return whether it is a mark."""
    run = state.run[0]
    stretch = state.stretch[0]
    score = state.score
    mark = score.marks[score.tally[0].mark]
    end = min(run.span_end, mark, next_change(state.changes, True))
    if state.addresses[0].delayed_sending:
        end = min(end, next_cut(run, state.pending))
    if work is not None:  # noqa: SIM102 (Numba drops a branch only for a plain test of None.)
        if work.flow[0].deals_singly:
            end = run.round + 1
    stretch.rounds = end - run.round
    stretch.least_slack = 0
    copy_rows(state.schedule.ledger, state.earlier_ledger)
    run.earlier_stream = state.schedule.rules[0].stream
    if odds is not None:
        _allot(state, odds)
    if work is not None:
        _deal(state, work, pages)
    _check_floors(state)
    run.round = end
    _pay(state)
    given = state.allotment.rounds
    score_stretch(score, state.world, state.earnings, given, state.due, stretch, run.one_arm)
    if end == mark:
        if pages is not None:
            paging.note_exposures(state, pages)
        snapshot(score, state.schedule.ledger)
    if end == run.horizon:
        add_to_averages(score, state.world, end)
    return bool(end == mark)


@hot
def _allot(state: State, odds: Odds) -> None:
    """Give out all the stretch's rounds in one step."""
    run = state.run[0]
    stretch = state.stretch[0]
    schedule = state.schedule
    rules = schedule.rules[0]
    addresses = state.addresses[0]
    given = state.allotment.rounds
    stretch.is_served = _is_any_group_present(state)
    if not stretch.is_served:
        for g in range(len(given)):
            given[g] = 0.0
        stretch.first_arm = stretch.end_arm = 0
        return
    if rules.has_ceilings:
        call_at(addresses.allot_under_ceilings, state)
    else:
        stretch.least_slack = allot_groups(schedule, odds, given, stretch.rounds, run)
    if addresses.slack_without_floors:
        if state.score.tally[0].min_slack >= 0 and stretch.rounds > 1:
            call_at(addresses.slack_without_floors, state)
        rules.stream = run.earlier_stream
        skip_draws(rules, stretch.rounds)
    allot_arms(schedule, odds, state.allotment, state.world.starts, run)
    pulls = state.allotment.pulls
    stretch.first_arm = 0
    stretch.end_arm = len(pulls)
    if stretch.rounds == 1:
        while not pulls[stretch.first_arm]:
            stretch.first_arm += 1
        stretch.end_arm = stretch.first_arm + 1


@hot
def _deal(state: State, work: Work, pages: Pages | None) -> None:
    """Give out one round, or the stretch's pages, as the allocator would."""
    stretch = state.stretch[0]
    stretch.kind = work.flow[0].kind
    stretch.ease = work.kinds[stretch.kind].ease
    stretch.is_served = singly.clear(state, work)
    if stretch.is_served:
        if pages is not None:
            stretch.least_slack = paging.deal_pages(state, pages, stretch.rounds)
        else:
            singly.deal(state, work)


@hot
def _check_floors(state: State) -> None:
    stretch = state.stretch[0]
    tally = state.score.tally[0]
    ledger = state.schedule.ledger
    earlier = state.earlier_ledger
    if not stretch.is_served:
        tally.unserved += stretch.rounds
    if stretch.least_slack < 0:
        tally.min_slack = min(tally.min_slack, stretch.least_slack)
    if not state.schedule.rules[0].has_pages:
        for g in range(len(ledger)):
            state.due[g] = ledger[g].floor - earlier[g].floor
            tally.min_slack = min(tally.min_slack, ledger[g].pulls - ledger[g].floor)


@hot
def _pay(state: State) -> None:
    """Draw the stretch's rewards, and send them on their way to the policy."""
    run = state.run[0]
    stretch = state.stretch[0]
    addresses = state.addresses[0]
    earnings = state.earnings
    records = state.request.known.records
    pulled = range(stretch.first_arm, stretch.end_arm)
    if run.is_binary:
        for i in pulled:
            draw_binary_reward(run, state.world, earnings, stretch.ease, i)
    else:
        call_at(addresses.graded_rewards, state)
    for i in pulled:
        records[ArmRow.PULLS, i] += earnings.exposures[i]
    if not addresses.delayed_sending:
        for i in pulled:
            send_at_once(run, state.pending, stretch.kind, earnings, i)
        stretch.first_waiting = min(stretch.first_waiting, stretch.first_arm)
        stretch.end_waiting = max(stretch.end_waiting, stretch.end_arm)
    elif stretch.is_served:
        call_at(addresses.delayed_sending, state)
