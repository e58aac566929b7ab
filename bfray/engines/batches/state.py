"""All that a batched run holds. `building.py` makes it."""

from typing import NamedTuple

import numpy as np

from bfray.bandit.rows import Table
from bfray.bandit.scheduler.allot import Allotment, Odds
from bfray.bandit.scheduler.state import Ledger, Schedule
from bfray.bandit.worlds.world import WorldState
from bfray.common.arrays import Booleans, Floats, Integers
from bfray.engines.batches.changes import Changes
from bfray.engines.batches.pending import PendingRewards
from bfray.engines.batches.rewards import Earnings, Payout
from bfray.engines.batches.scoring import Score
from bfray.engines.compiled.asking import PolicyRequest


class Run:
    # These come from the settings.
    horizon: int
    percent: float  # see `Batch`
    longest: int
    half_life: float  # 0 for none
    is_binary: bool
    one_arm: bool  # see `Recipe`
    follows_drift: bool  # whether the policy plans again when means change
    floors_go_by_debt: bool  # once some arm can be absent
    stops_at_marks: bool  # so that Python can take a user's metrics
    # These say where the run is.
    needs_plan: bool
    is_judged: bool  # whether the score holds the fair policy of this moment
    round: int  # rounds played
    batch_start: int
    batch_end: int
    span_end: int
    slot: int  # this batch's place in the ring of pending rewards, and no slot of a page
    stream: np.uint64  # for pulls, rewards and delays
    earlier_stream: np.uint64  # the scheduler's, before the last stretch


class Stretch:
    """This describes the last stretch. A checkpoint has no need of it."""

    rounds: int
    kind: int
    ease: float
    least_slack: int  # of any group in any of its rounds, if that is below 0
    is_served: bool  # whether any arm was there to take it
    # No arm outside this range was pulled. A single round then costs no pass over the arms.
    first_arm: int
    end_arm: int
    # No arm outside this range has rewards that wait for the end of the batch.
    first_waiting: int
    end_waiting: int


class Addresses:
    """Each is that of a part in `parts.py`, or 0 if the run has no use for the part."""

    changes: np.uint64
    graded_rewards: np.uint64
    bounded_rewards: np.uint64
    delayed_sending: np.uint64
    delayed_arrivals: np.uint64
    fair_under_ceilings: np.uint64
    allot_under_ceilings: np.uint64
    slack_without_floors: np.uint64


class State(NamedTuple):
    run: Table[Run]  # one row
    addresses: Table[Addresses]  # one row
    schedule: Schedule
    request: PolicyRequest
    world: WorldState
    changes: Changes
    payout: Payout
    pending: PendingRewards
    # The sums of normal rewards as they came, where a built-in policy is shown bounded ones.
    unbounded_sums: Floats
    score: Score
    # These describe the last stretch.
    stretch: Table[Stretch]  # one row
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
