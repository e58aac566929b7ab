"""Making the state of a batched run, as it is before its first round."""

from functools import cache

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.learning import read_batch
from bfray.bandit.merits import Merit, read_merit
from bfray.bandit.policies import ANY_FUNCTION, POLICIES
from bfray.bandit.protocol import RunState
from bfray.bandit.random import Stream, first_word
from bfray.bandit.rows import new_table
from bfray.bandit.scheduler.allot import Allotment, Odds
from bfray.bandit.scheduler.state import Schedule, goes_by_debt, new_arms
from bfray.bandit.seen import REWARD_ROWS, ArmRow, new_known
from bfray.bandit.slots import has_pages
from bfray.bandit.workload import LEAST_WEIGHT, Quota, read_quota
from bfray.bandit.worlds.delay import Delay, Lag, after_waiting
from bfray.engines.batches.changes import new_world
from bfray.engines.batches.pending import new_pending_rewards
from bfray.engines.batches.rewards import Earnings, new_payout
from bfray.engines.batches.scoring import new_score
from bfray.engines.batches.state import (
    Addresses,
    Extras,
    Pages,
    Run,
    State,
    Stretch,
    Work,
    Workflow,
    WorkKind,
)
from bfray.engines.compiled.asking import new_request
from bfray.engines.programs import has_bounded_rewards
from bfray.engines.reading import read_settings
from bfray.engines.scheduling import LONGEST_DEALT_RUN, has_limits, is_dealt, schedule_for
from bfray.engines.settings import Settings
from bfray.plugins.merit import UserMerit


def new_state(
    environment: Environment, settings: Settings, merit: Merit | UserMerit, seed: int
) -> State:
    arms = sum(environment.sizes)
    groups = len(environment.sizes)
    horizon = settings.horizon
    recipe = POLICIES.get(settings.policy, ANY_FUNCTION)
    batch = read_batch(settings.batch)
    is_binary = environment.rewards == "bernoulli"
    run = new_table(
        Run,
        horizon=horizon,
        percent=batch.percent,
        longest=batch.longest,
        half_life=settings.half_life or 0,
        is_binary=is_binary,
        one_arm=recipe.one_arm,
        follows_drift=recipe.knows_the_means,
        floors_go_by_debt=goes_by_debt(settings.beta),
        stream=first_word(seed, Stream.REWARDS),
    )
    world, changes = new_world(environment, seed)
    known = new_known(world.group, groups)
    if environment.has_weights:
        known.records[ArmRow.WEIGHT] = np.maximum(environment.weights, LEAST_WEIGHT)
    schedule = _new_schedule(environment, settings, seed, bool(np.isnan(world.cell_means).any()))
    delay, in_time = after_waiting(environment.delay or Delay(), settings.wait)
    kinds = environment.kinds or ()
    mean_ease = sum(kind.share * kind.ease for kind in kinds) if kinds else 1.0
    allotment = Allotment(np.zeros(groups), np.zeros(arms))
    exposures = np.zeros(arms) if has_pages(environment.slots) else allotment.pulls
    is_changing = bool(
        environment.changes or environment.means_code or is_dealt(environment, settings)
    )
    told_means = world.means * mean_ease if recipe.knows_the_means else np.zeros(0)
    is_bounded = has_bounded_rewards(environment, settings)
    return State(
        run=run,
        addresses=new_table(Addresses),
        schedule=schedule,
        request=new_request(known, merit, told_means),
        world=world,
        changes=changes,
        payout=new_payout(environment, seed),
        pending=new_pending_rewards(
            delay, in_time, batch, arms, len(kinds) or 1, horizon, is_binary
        ),
        unbounded_sums=np.zeros((REWARD_ROWS, arms if is_bounded else 0)),
        score=new_score(arms, groups, horizon, is_changing, mean_ease, schedule.slots),
        stretch=new_table(Stretch, ease=1.0, end_arm=arms, end_waiting=arms),
        earlier_ledger=schedule.ledger.copy(),
        allotment=allotment,
        due=np.zeros(groups),
        earnings=Earnings(allotment.pulls, exposures, np.zeros(arms), np.zeros(arms)),
    )


def new_extras(environment: Environment, settings: Settings, seed: int, marks: int) -> Extras:
    arms = sum(environment.sizes)
    groups = len(environment.sizes)
    if not is_dealt(environment, settings):
        return Extras(Odds(np.zeros(groups), np.zeros(arms)), None, None)
    pages = None
    if has_pages(environment.slots):
        holders = np.zeros((len(environment.slots or ()), groups))
        curves = np.zeros((marks, groups))
        pages = Pages(np.zeros(arms), np.zeros((2, arms)), holders, curves, np.zeros(arms))
    return Extras(None, _new_work(environment, settings, seed), pages)


def _new_work(environment: Environment, settings: Settings, seed: int) -> Work:
    arms = sum(environment.sizes)
    kinds = [(kind.share, kind.ease) for kind in environment.kinds or ()] or [(1.0, 1.0)]
    may_do = np.ones((len(kinds), arms), np.bool_)
    may_do[:] = environment.may_do if environment.may_do.size else True
    offers = [row.tobytes() for row in may_do]
    shares, eases = zip(*kinds, strict=True)
    busy = (environment.busy if settings.capacity else None) or Lag(1)
    quota = _quota(settings)
    is_paged = has_pages(environment.slots)
    fixed = 0 if busy.is_exponential else int(busy.rounds)
    window = int(quota.window) if quota else 0
    flow = new_table(
        Workflow,
        busy=fixed,
        closing_chance=busy.is_exponential / busy.rounds,
        window=window,
        adjusts=settings.adjust is not False,
        deals_singly=not is_paged or len(kinds) > 1 or settings.horizon <= LONGEST_DEALT_RUN,
        stream=first_word(seed, Stream.KINDS),
    )
    return Work(
        flow=flow,
        kinds=new_table(
            WorkKind, len(kinds), share=shares, ease=eases, offer=[*map(offers.index, offers)]
        ),
        may_do=may_do,
        by_kind=np.zeros((len(kinds), REWARD_ROWS, arms)),
        available=np.zeros(arms, np.bool_),
        chosen=np.zeros(min(max(fixed, window, 1), settings.horizon), np.int64),
        members=np.arange(arms),
    )


def _quota(settings: Settings) -> Quota | None:
    return read_quota(settings.quota) if settings.quota else None


def _new_schedule(
    environment: Environment, settings: Settings, seed: int, has_gaps: bool
) -> Schedule:
    deals = is_dealt(environment, settings)
    quota = _quota(settings)
    group = environment.group_of_arm
    capacity = settings.capacity if environment.busy else None
    arms = new_arms(group if deals else group[:0], capacity, quota and quota.most)
    if deals and environment.has_weights:
        arms["is_weightless"] = np.less_equal(environment.weights, LEAST_WEIGHT)
    schedule = schedule_for(settings, environment.slots, arms, len(group), seed)
    has_absences = bool(environment.absence or has_gaps or deals)
    schedule.rules["stream"] = first_word(seed, Stream.SCHEDULE)
    schedule.rules["has_limits"] = has_limits(environment, settings)
    schedule.rules["has_absences"] = has_absences
    schedule.rules["by_debt"] = has_absences and goes_by_debt(settings.beta)
    return schedule


@cache
def example_state() -> State:
    """Give a state that has the types of every other."""
    environment = Environment("example", ("group",), (2,), ((0.0, 1.0),))
    settings = read_settings(environment.groups, horizon=1, policy="uniform", batch=1)
    return new_state(environment, settings, read_merit("linear"), 0)


def run_state_of(state: State, pages: Pages | None) -> RunState:
    """Give the arrays that a user's metric is shown. They follow the run."""
    exposure = state.request.known.records[ArmRow.PULLS]
    return RunState(
        t=0,
        pulls=pages.filled if pages else exposure,
        totals=state.score.earned,
        exposure=exposure,
        means=state.world.means,
        fair_share=state.score.fair_shares,
        present=state.world.present,
        group=state.world.group,
        starts=state.world.starts,
    )
