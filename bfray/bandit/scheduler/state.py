"""These tables hold all that the scheduler knows. Their fields' names are stored.

Three things are called credit: the pulls that count towards a group's floor (`Account.credited`),
the exposure that a group is owed on pages (`Group.credit`), and the rounds that an arm is behind
its share under turns (`Schedule.credits`).
"""

from typing import NamedTuple

import numpy as np

from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.rows import Table, new_table
from bfray.bandit.shares import Shares, common_denominator
from bfray.common.arrays import Floats, Integers
from bfray.common.limits import NEVER

NOBODY = -1
# An arm with no more than this part of another's chance takes no turn.
NEGLIGIBLE = 1e-20
_TIE_BREAKER = 1e-6  # the size of the random credit that each arm starts with


class Rules:
    stream: np.uint64
    filled: int  # the slots on a page under the present plan
    has_floors: bool
    by_debt: bool  # an owed round goes to the largest debt, and not to the earliest deadline
    is_steady: bool
    has_absences: bool
    has_ceilings: bool
    by_turns: bool  # pages go by turns too
    has_limits: bool  # some arm has had a capacity or a quota
    has_pages: bool
    has_cancels: bool  # some round has been taken back


class Account:
    """A group's standing against its floor and its ceiling, in integers."""

    numerator: int  # of β
    denominator: int  # the same for every group, and for the ceilings
    floor: int  # β times the rounds in which it was present is floor + remainder / denominator
    remainder: int
    credited: int  # the pulls that count towards the floor
    head_start: int  # a part of a round that is credited too, times the denominator
    pulls: int  # credited or not
    owed: int  # of the rounds last allotted
    owed_before: int  # of those, by the end of the last whole period
    ceiling: int  # the numerator of γ
    room: int  # the rounds left under the ceiling are room + room_part / denominator
    room_part: int
    excess: int  # the rounds that it got past its ceiling, since no other group was present
    missed: int  # the dealt rounds in which it was absent
    is_present: bool


class Group:
    """A group's part of the plan."""

    free_chance: float  # of a round that no floor is due
    value: float  # the estimated mean reward of its rounds, which ranks the other groups
    size: int  # the arms that the plan covers
    # Its tree: see `tree.py`.
    root: int
    leaves: int
    clock: float
    # On pages.
    target: float  # the exposure that it should get from each page
    floor_part: float  # of the target
    ceiling_part: float  # the most that its ceiling allows of a page
    credit: float  # the sum of its targets, less its exposure
    exposure: float
    due: float  # the sum of its floor parts
    allowed: float  # the sum of its ceiling parts
    excess: float  # what its targets were past those, since no other group could fill the page
    # Working values of `exposures.py`.
    multiplier: float
    velocity: float
    fitted: float
    unlisted: float  # the wishes of its arms that are not among the largest
    # Working values of `ranking.py`.
    priority: float
    ranked: int  # the group that stands at this row's place in the heap


class Arm:
    group: int
    leaf: int  # its place in its group's tree, or 0 if the plan does not cover it
    chance: float  # given its group, under the plan
    rate: float  # the same, or 0 while it is at its capacity or quota
    selected: int
    exposure: float  # on pages
    open: int  # decisions that are not finished
    capacity: int
    recent: int  # decisions that still count towards its quota
    quota: int
    is_barred: bool  # it earns credit but cannot be chosen, as when it is on the page already
    is_weightless: bool  # its weight is 0, so any other arm of its group goes before it


class Node:
    total: float  # of the rates below it
    winner: int  # the arm below it with the most credit
    expires: float  # the clock at which a winner below it next changes
    arm: int  # of a leaf


class Slot:
    attention: float
    arm: int  # on the last page
    # The rest describe the slot with the j-th most attention, in row j.
    position: int
    reach: float  # the attention of this one and all better ones
    # Working values of `exposures.py`, for the group with the j-th most exposure for each arm,
    dense_group: int
    # and for the arm with the j-th largest wish.
    leader: int
    leader_group: int
    wish: float
    fitted: float
    # Working values of `ranking.py`.
    priority: float
    ranked: int


Ledger = Table[Account]

# The checkpoints of bfray 0.3 lack these fields. A new run has the right values for them.
FIELDS_SINCE_0_4 = ("priority", "ranked", "is_weightless", "has_cancels", "dense_group")


class Schedule(NamedTuple):
    rules: Table[Rules]  # one row
    ledger: Ledger
    spare_ledger: Ledger  # for rehearsals and comparisons
    groups: Table[Group]
    slots: Table[Slot]
    chances: Floats  # of each arm that the policy was shown, given its group
    credits: Floats  # each arm's, at a clock of 0; empty without turns
    # Only dealing needs these two.
    arms: Table[Arm]
    nodes: Table[Node]


def goes_by_debt(beta: Shares) -> bool:
    """Return whether the paper's rule keeps these floors. If so, it does through any absences."""
    return max(beta) * len(beta) <= 1


def new_ledger(beta: Shares, ceiling: Shares | None = None) -> Ledger:
    denominator = common_denominator(beta + (ceiling or ()))
    return new_table(
        Account,
        len(beta),
        numerator=[int(share * denominator) for share in beta],
        denominator=denominator,
        ceiling=[int(share * denominator) for share in ceiling] if ceiling else denominator,
        is_present=True,
    )


def new_arms(group: Integers, capacity: int | None = None, quota: int | None = None) -> Table[Arm]:
    return new_table(Arm, len(group), group=group, capacity=capacity or NEVER, quota=quota or NEVER)


def new_nodes(arms: int, groups: int) -> Table[Node]:
    """Make enough nodes for a tree in each group, however the arms are spread."""
    return new_table(Node, 4 * arms + 2 * groups if arms else 0)


def first_credits(arms: int, seed: int) -> Floats:
    """Give each arm next to nothing, which breaks ties at random."""
    rng = np.random.default_rng(seed_sequence(seed, Stream.SCHEDULE, 0))
    credits = rng.random(arms) * _TIE_BREAKER
    return np.asarray(credits - credits.mean())


def new_schedule(
    rules: Table[Rules],
    ledger: Ledger,
    attention: tuple[float, ...],
    arms: Table[Arm],
    size: int,
    seed: int,
) -> Schedule:
    """Make the tables for `size` arms. `arms` may be empty if no round is to be dealt."""
    return Schedule(
        rules=rules,
        ledger=ledger,
        spare_ledger=ledger.copy(),
        groups=new_table(Group, len(ledger)),
        slots=new_table(Slot, len(attention), attention=attention),
        chances=np.zeros(size),
        credits=first_credits(size, seed) if rules["by_turns"][0] else np.zeros(0),
        arms=arms,
        nodes=new_nodes(len(arms), len(ledger)),
    )
