"""The steps of a run whose rounds are dealt one by one, as the allocator deals them."""

from bfray.bandit.kinds import sum_over_kinds
from bfray.bandit.learning import take_in
from bfray.bandit.random import uniform
from bfray.bandit.samplers import binomial
from bfray.bandit.scheduler.deal import deal_round, release
from bfray.bandit.scheduler.state import NOBODY
from bfray.bandit.scheduler.tree import clear_trees, is_full
from bfray.common.arrays import Floats
from bfray.engines.batches.scoring import add_to_averages
from bfray.engines.batches.state import State, Work
from bfray.engines.compiled.compiler import allocating, cold, compile_as_written, hot

compile_as_written(sum_over_kinds, take_in, binomial, deal_round, release, is_full, clear_trees)


@hot
def begin_round(state: State, work: Work) -> None:
    """Finish old decisions, draw the kind of work, and see who can take it."""
    run = state.run[0]
    flow = work.flow[0]
    arms = state.schedule.arms
    if state.schedule.rules[0].has_limits:
        _release(state, work, run.round)
    if len(work.kinds) > 1:
        offer = work.kinds[flow.kind].offer
        spot = uniform(flow)
        flow.kind = 0
        while flow.kind < len(work.kinds) - 1 and spot >= work.kinds[flow.kind].share:
            spot -= work.kinds[flow.kind].share
            flow.kind += 1
        if work.kinds[flow.kind].offer != offer:  # The policy is asked again, as for a new offer.
            run.span_end = run.round
    has_changed = False
    for i in range(len(arms)):
        is_available = state.world.present[i] and work.may_do[flow.kind, i] and not is_full(arms[i])
        has_changed |= is_available != work.available[i]
        work.available[i] = is_available
    if has_changed:
        add_to_averages(state.score, state.world, run.round)
        run.is_judged = False


@allocating
def learn(
    work: Work, arrived: Floats, records: Floats, kept: float, fresh: float, is_normal: bool
) -> None:
    if is_normal:  # Such rewards have only one kind, and their sums must not be cut off at 1.
        take_in(records, arrived[0], kept, fresh)
        return
    for kind in range(len(arrived)):
        take_in(work.by_kind[kind], arrived[kind], kept, fresh)
    sum_over_kinds(work.by_kind, records, work.flow[0].adjusts)


@hot
def make_offer(state: State, work: Work) -> None:
    """The plan covers full arms too, so that it need not be made again when they are free."""
    present = state.request.known.present
    kind = work.flow[0].kind
    is_anyone = False
    clear_trees(state.schedule)
    for i in range(len(present)):
        is_anyone |= state.world.present[i] and work.may_do[kind, i]
    for i in range(len(present)):
        present[i] = state.world.present[i] and (work.may_do[kind, i] or not is_anyone)


@hot
def clear(state: State, work: Work) -> bool:
    """Empty the stretch's allotment. Return whether any arm can serve it."""
    is_anyone_free = False
    for i in range(len(work.available)):
        state.earnings.pulls[i] = state.earnings.exposures[i] = 0.0
        is_anyone_free |= work.available[i]
    for g in range(len(state.due)):
        state.allotment.rounds[g] = state.due[g] = 0.0
    work.chosen[state.run[0].round % len(work.chosen)] = NOBODY
    return is_anyone_free


@hot
def deal(state: State, work: Work) -> None:
    i = work.chosen[state.run[0].round % len(work.chosen)] = deal_round(state.schedule, NOBODY)[0]
    state.earnings.pulls[i] = state.allotment.rounds[state.world.group[i]] = 1.0


@cold
def _release(state: State, work: Work, t: int) -> None:
    """A decision is open for `busy` rounds and counts for `window`, starting with its own."""
    flow = work.flow[0]
    schedule = state.schedule
    for rounds, finished in ((flow.busy, 1), (flow.window, 0)):
        i = work.chosen[(t - rounds) % len(work.chosen)]
        if 0 < rounds <= t and i != NOBODY:
            release(schedule, i, finished, 1 - finished)
    if not flow.closing_chance:
        return
    for i in range(len(schedule.arms)):
        if schedule.arms[i].open:
            closed = binomial(state.run[0], float(schedule.arms[i].open), flow.closing_chance)
            if closed:
                release(schedule, i, int(closed), 0)
