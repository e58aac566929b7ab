"""All that a batched run holds."""

from typing import NamedTuple

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.learning import read_batch
from bfray.bandit.merits import Merit
from bfray.bandit.policies import ANY_FUNCTION, POLICIES
from bfray.bandit.random import Stream, first_word
from bfray.bandit.rows import Table, new_table
from bfray.bandit.scheduler.allot import Allotment, Odds
from bfray.bandit.scheduler.state import Ledger, Schedule, goes_by_debt, new_arms
from bfray.bandit.seen import REWARD_ROWS, WEIGHT, new_known
from bfray.bandit.slots import has_pages
from bfray.bandit.workload import LEAST_WEIGHT, Quota, read_quota
from bfray.bandit.worlds.delay import Delay, Lag, after_waiting
from bfray.bandit.worlds.world import World
from bfray.common.arrays import Booleans, Floats, Integers
from bfray.engines.batches.changes import Changes, new_world
from bfray.engines.batches.flight import Flight, new_flight
from bfray.engines.batches.rewards import Earnings, Payout, is_binary, new_payout
from bfray.engines.batches.scoring import Score, new_score
from bfray.engines.compiled.asking import Question, new_question
from bfray.engines.scheduling import LONGEST_DEALT_RUN, has_limits, is_dealt_singly, schedule_for
from bfray.engines.settings import Settings
from bfray.plugins.merit import UserMerit


class Run:
    # Settings.
    horizon: int
    percent: float  # see `Batch`
    longest: int
    half_life: float  # 0 for none
    is_binary: bool
    one_arm: bool  # see `Recipe`
    follows_drift: bool  # whether the policy plans again when means change
    # Where the run is.
    needs_plan: bool
    is_judged: bool  # whether the score holds the fair policy of this moment
    round: int  # rounds played
    batch_start: int
    batch_end: int
    span_end: int
    slot: int  # this batch's, in the ring of rewards
    stream: np.uint64  # for pulls, rewards and delays
    earlier_stream: np.uint64  # the scheduler's, before the last stretch


class State(NamedTuple):
    run: Table[Run]  # one row
    schedule: Schedule
    question: Question
    world: World
    changes: Changes
    payout: Payout
    flight: Flight
    score: Score
    # Of the last stretch.
    earlier_ledger: Ledger
    allotment: Allotment
    due: Floats  # what each group's floor grew by
    earnings: Earnings


class Workflow:
    busy: int  # the rounds for which a decision stays open, if that is fixed
    closing_chance: float  # of an open decision in each round, if it is not
    window: int  # of the quota
    adjusts: bool
    deals_singly: bool  # every round or page, and not only a few pages of each stretch
    kind: int
    stream: np.uint64


class WorkKind:
    share: float
    ease: float
    offer: int  # the first kind that the same arms may do


class Work(NamedTuple):
    """What a run has in place of `Odds` if its rounds are dealt singly."""

    flow: Table[Workflow]  # one row
    kinds: Table[WorkKind]
    may_do: Booleans  # kind, arm
    by_kind: Floats  # the rewards taken in: kind, row, arm
    available: Booleans  # the arms that can take this round
    chosen: Integers  # the arms of the latest rounds, in a ring
    members: Integers  # every arm, as the scheduler's `build_trees` takes them


class Pages(NamedTuple):
    """What a run adds to that for slots. Each dealt page counts for as many as it stands for."""

    filled: Floats  # each arm's slots
    dealt: Floats  # each arm's slots, and then its exposure, on the dealt pages
    holders: Floats  # slot, group
    exposure_curves: Floats  # recorded round, group
    spare_shares: Floats


class Extras(NamedTuple):
    """A run has `odds` or `work`. Numba leaves out the code for each part that is None."""

    odds: Odds | None
    work: Work | None
    pages: Pages | None


def new_extras(environment: Environment, settings: Settings, seed: int, marks: int) -> Extras:
    arms, groups = sum(environment.sizes), len(environment.sizes)
    if not is_dealt_singly(environment, settings):
        return Extras(Odds(np.zeros(groups), np.zeros(arms)), None, None)
    pages = None
    if has_pages(environment.slots):
        holders = np.zeros((len(environment.slots or ()), groups))
        curves = np.zeros((marks, groups))
        pages = Pages(np.zeros(arms), np.zeros((2, arms)), holders, curves, np.zeros(arms))
    return Extras(None, _new_work(environment, settings, seed), pages)


def new_state(
    environment: Environment, settings: Settings, merit: Merit | UserMerit, seed: int
) -> State:
    arms, groups, horizon = sum(environment.sizes), len(environment.sizes), settings.horizon
    recipe, batch = POLICIES.get(settings.policy, ANY_FUNCTION), read_batch(settings.batch)
    world, changes = new_world(environment, seed)
    payout, is_dealt = new_payout(environment, seed), is_dealt_singly(environment, settings)
    run = new_table(
        Run,
        horizon=horizon,
        percent=batch.percent,
        longest=batch.longest,
        half_life=settings.half_life or 0,
        is_binary=is_binary(payout),
        one_arm=recipe.one_arm,
        follows_drift=recipe.knows_the_means,
        stream=first_word(seed, Stream.REWARDS),
    )
    known = new_known(world.group, groups)
    if environment.has_weights:
        known.records[WEIGHT] = np.maximum(environment.weights, LEAST_WEIGHT)
    schedule = _new_schedule(environment, settings, seed, bool(np.isnan(world.cell_means).any()))
    delay, in_time = after_waiting(environment.delay or Delay(), settings.wait)
    kinds, allotment = environment.kinds or (), Allotment(np.zeros(groups), np.zeros(arms))
    mean_ease = sum(kind.share * kind.ease for kind in kinds) if kinds else 1.0
    exposures = np.zeros(arms) if has_pages(environment.slots) else allotment.pulls
    is_changing = environment.changes or is_dealt
    return State(
        run=run,
        schedule=schedule,
        question=new_question(known, merit, np.zeros(arms * recipe.knows_the_means)),
        world=world,
        changes=changes,
        payout=payout,
        flight=new_flight(delay, in_time, batch, arms, len(kinds) or 1, horizon, is_binary(payout)),
        score=new_score(arms, groups, horizon, is_changing, mean_ease, schedule.slots),
        earlier_ledger=schedule.ledger.copy(),
        allotment=allotment,
        due=np.zeros(groups),
        earnings=Earnings(allotment.pulls, exposures, np.zeros(arms), np.zeros(arms)),
    )


def _new_work(environment: Environment, settings: Settings, seed: int) -> Work:
    arms = sum(environment.sizes)
    kinds = [(kind.share, kind.ease) for kind in environment.kinds or ()] or [(1.0, 1.0)]
    may_do = np.ones((len(kinds), arms), np.bool_)
    may_do[:] = environment.may_do if environment.may_do.size else True
    offers = [row.tobytes() for row in may_do]
    shares, eases = zip(*kinds, strict=True)
    busy = (environment.busy if settings.capacity else None) or Lag(1)
    quota, is_paged = _quota(settings), has_pages(environment.slots)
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
    is_dealt, quota = is_dealt_singly(environment, settings), _quota(settings)
    group, capacity = environment.group_of_arm, settings.capacity if environment.busy else None
    arms = new_arms(group if is_dealt else group[:0], capacity, quota and quota.most)
    if is_dealt and environment.has_weights:
        arms["is_weightless"] = np.less_equal(environment.weights, LEAST_WEIGHT)
    schedule = schedule_for(settings, environment.slots, arms, len(group), seed)
    has_absences = bool(environment.absence or has_gaps or is_dealt)
    schedule.rules["stream"] = first_word(seed, Stream.SCHEDULE)
    schedule.rules["has_limits"] = has_limits(environment, settings)
    schedule.rules["has_absences"] = has_absences
    schedule.rules["by_debt"] = has_absences and goes_by_debt(settings.beta)
    return schedule
