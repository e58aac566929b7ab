"""Playing a run. It is compiled once for each kind of `Extras`, and serves every policy."""

from bfray.bandit.learning import batch_length, forgetting, take_in
from bfray.bandit.rows import copy_rows
from bfray.bandit.scheduler.allot import Odds, allot, prepare
from bfray.bandit.scheduler.pages import plan_pages
from bfray.bandit.scheduler.plan import adopt, announce
from bfray.bandit.scheduler.tree import build_trees
from bfray.bandit.seen import PULLS
from bfray.engines.batches import paging, singly
from bfray.engines.batches.changes import change_world, next_change
from bfray.engines.batches.flight import drain_pools, next_cut, send
from bfray.engines.batches.rewards import draw_rewards
from bfray.engines.batches.scoring import (
    add_to_averages,
    fill_by_value,
    find_fair_policy,
    measure,
    score_stretch,
    snapshot,
    value_beyond_floors,
)
from bfray.engines.batches.state import Pages, State, Work
from bfray.engines.compiled.asking import ask
from bfray.engines.compiled.compiler import compile_as_written, entry_point, hot

REACHED, NEEDS_PLAN, BAD_CHOICE = range(3)

compile_as_written(batch_length, forgetting, take_in, copy_rows, allot, prepare, adopt, announce)
compile_as_written(plan_pages, build_trees)


@entry_point
def play(
    state: State, odds: Odds | None, work: Work | None, pages: Pages | None, until: int
) -> tuple[int, int, int]:
    """Play whole stretches until `until` is passed, or until Python must answer the question.

    Returns why it stopped, the rounds played, and the free rounds of the span to plan.
    """
    run, question, score, world = state.run[0], state.question, state.score, state.world
    context = question.context[0]
    is_measured = False
    while run.needs_plan or (run.round < until and not question.merit[0].merit_failed):
        if not run.needs_plan:
            if run.round == next_change(state.changes, True):
                _change(state)
            if work is not None:
                singly.begin_round(state, work)
            if run.round == run.span_end:
                _open_span(state, odds, work)
                if not context.address:
                    return NEEDS_PLAN, run.round, context.free
                ask(question)
        if run.needs_plan:
            if not _adopt(state, odds, work, pages):
                return BAD_CHOICE, run.round, context.free
            is_measured = False
        if not run.is_judged:
            _judge(state, work, pages)
            run.is_judged, is_measured = True, False
        if not is_measured:
            present = world.present if work is None else work.available
            is_partial, chances = state.schedule.rules[0].has_limits, state.schedule.chances
            measure(score, world.starts, chances, present, is_partial, run.one_arm)
            is_measured = True
        _play_stretch(state, odds, work, pages)
    return REACHED, run.round, context.free


@hot
def _change(state: State) -> None:
    run, world, question = state.run[0], state.world, state.question
    add_to_averages(state.score, world, run.round)
    change_world(world, state.changes, run.round, run.horizon)
    run.is_judged = False
    for i in range(len(question.means)):
        question.means[i] = world.means[i] * state.score.tally[0].mean_ease


@hot
def _judge(state: State, work: Work | None, pages: Pages | None) -> None:
    """Find the fair policy of the moment."""
    score, question, rules = state.score, state.question, state.schedule.rules[0]
    present = state.world.present if work is None else work.available
    find_fair_policy(score, state.world, present, question.known.records, question.merit[0])
    if pages is not None and work is not None:
        paging.find_fair_pages(state, work, pages)
    elif rules.has_ceilings:
        fill_by_value(score, state.schedule.ledger, 1, True)
        score.tally[0].free_value = value_beyond_floors(score)


@hot
def _open_span(state: State, odds: Odds | None, work: Work | None) -> None:
    run, ledger, known = state.run[0], state.schedule.ledger, state.question.known
    if run.round == run.batch_end:
        if run.round:
            kept, fresh = forgetting(run.round - run.batch_start, run.half_life)
            if odds is not None:
                take_in(known.records, state.flight.ring[run.slot, 0], kept, fresh)
            if work is not None:
                singly.learn(work, state.flight.ring[run.slot], known.records, kept, fresh)
            run.slot = (run.slot + 1) % len(state.flight.ring)
        length = batch_length(run.percent, run.longest, len(known.group), run.round)
        run.batch_start, run.batch_end = run.round, min(run.round + length, run.horizon)
        drain_pools(run, state.flight, length)
    run.span_end = min(run.batch_end, next_change(state.changes, run.follows_drift))
    if work is None:
        for i in range(len(known.present)):
            known.present[i] = state.world.present[i]
    else:
        singly.make_offer(state, work)
    # Free pulls are credited only now, so that the span's stretches owe what the policy was told.
    for g in range(0 if state.schedule.rules[0].is_steady else len(ledger)):
        ledger[g].credited = ledger[g].pulls
    context = state.question.context[0]
    context.t, context.free = run.round, announce(state.schedule, known, run.span_end - run.round)
    run.needs_plan = context.is_answered = True


@hot
def _adopt(state: State, odds: Odds | None, work: Work | None, pages: Pages | None) -> bool:
    question, schedule = state.question, state.schedule
    context, answer = question.context[0], (question.weights, question.free)
    if not (
        context.is_answered
        and adopt(schedule, question.known, *answer, context.free, question.means)
    ):
        return False
    if odds is not None:
        prepare(schedule, odds, state.world.starts)
    if pages is not None:
        plan_pages(schedule, state.world.starts)
    if work is not None:
        build_trees(schedule, work.members, question.known.present, state.world.starts)
    state.run[0].needs_plan = False
    return True


@hot
def _play_stretch(state: State, odds: Odds | None, work: Work | None, pages: Pages | None) -> None:
    run, world, score, earnings = state.run[0], state.world, state.score, state.earnings
    ledger, earlier, tally = state.schedule.ledger, state.earlier_ledger, score.tally[0]
    mark = score.marks[tally.mark]
    end = min(run.span_end, mark, next_change(state.changes, True), next_cut(run, state.flight))
    copy_rows(ledger, earlier)
    run.earlier_stream = state.schedule.rules[0].stream
    kind, ease, slack = 0, 1.0, 0
    if odds is not None:
        slack = allot(state.schedule, odds, state.allotment, world.starts, end - run.round, run)
    if work is not None:
        kind, ease = work.flow[0].kind, work.kinds[work.flow[0].kind].ease
        end = run.round + 1 if work.flow[0].deals_singly else end
        if singly.clear(state, work, end - run.round):
            if pages is not None:
                slack = paging.deal_pages(state, pages, end - run.round)
            else:
                singly.deal(state, work)
    if slack < 0:
        tally.min_slack = min(tally.min_slack, slack)
    for g in range(0 if state.schedule.rules[0].has_pages else len(ledger)):
        state.due[g] = ledger[g].floor - earlier[g].floor
        tally.min_slack = min(tally.min_slack, ledger[g].pulls - ledger[g].floor)

    rounds, run.round = end - run.round, end
    draw_rewards(run, state.payout, world, earnings, ease)
    send(run, state.flight, kind, earnings, rounds)
    for i in range(len(earnings.exposures)):
        state.question.known.records[PULLS, i] += earnings.exposures[i]
    score_stretch(score, world, earnings, state.allotment.rounds, state.due, ease, run.one_arm)
    if end == mark:
        if pages is not None:
            paging.note_exposures(state, pages)
        snapshot(score, ledger)
    if end == run.horizon:
        add_to_averages(score, world, end)
