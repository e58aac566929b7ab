"""The scheduler's steps, compiled as the allocator calls them."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.merits import read_merit
from bfray.bandit.rows import Table, copy_rows, new_table
from bfray.bandit.scheduler.cancelling import (
    credit_since,
    forget_surpluses,
    measure_room_changes,
    return_room,
    take_back_round,
)
from bfray.bandit.scheduler.deal import deal_round, release
from bfray.bandit.scheduler.exposures import fit_chances
from bfray.bandit.scheduler.pages import deal_page, plan_targets
from bfray.bandit.scheduler.plan import adopt, note_presence, show_owed
from bfray.bandit.scheduler.state import NOBODY, Group, Schedule, Slot, new_arms
from bfray.bandit.scheduler.tournament import Match, count_owed
from bfray.bandit.scheduler.tree import (
    build_trees,
    clear_trees,
    is_full,
    rebuild,
    total_rate,
    update_arm,
)
from bfray.bandit.seen import RECORD_ROWS, ArmRow, Known, new_known
from bfray.common.arrays import Floats, Integers
from bfray.engines.compiled.asking import PolicyRequest, ask, new_request
from bfray.engines.compiled.compiler import compile_as_written, compiled_for, entry_point, hot
from bfray.engines.reading import read_settings
from bfray.engines.scheduling import schedule_for

compile_as_written(deal_round, release, deal_page, plan_targets, adopt, count_owed)
compile_as_written(is_full, build_trees, rebuild, total_rate, update_arm, clear_trees, copy_rows)
compile_as_written(credit_since, forget_surpluses, measure_room_changes)
compile_as_written(return_room, take_back_round, fit_chances, note_presence, show_owed)

EVERYONE = -1  # in place of the size of an offer


class Stage(IntEnum):
    """A plan is made in these stages."""

    SHOW = 0  # Fill in what the policy will see.
    ASK = 1  # Call the compiled policy.
    ADOPT = 2  # Give its answer to the scheduler.


class PatchOutcome(IntEnum):
    PATCHED = 0
    NO_LEAF = 1  # The group's tree has no room for one more arm.
    NO_RATE = 2  # The group is absent under the plan, or would be.


class View(NamedTuple):
    """A plan is made from these arms."""

    everyone: Known  # as the policy last learned them; a paused arm is not present
    sums: Floats  # of the records, for each group; empty if no offer is folded
    offered: Integers  # places, in order
    members: Integers  # the place of each arm that the policy was shown


@hot
def _show(
    schedule: Schedule, request: PolicyRequest, view: View, offer_size: int, t: int, rounds: int
) -> None:
    """Fill in the request for the arms on offer, unless `_fold` has shown them."""
    shown = request.known
    everyone = view.everyone
    if offer_size == EVERYONE or not view.sums.size:
        for row in range(RECORD_ROWS):
            for i in range(everyone.starts[-1]):
                shown.records[row, i] = everyone.records[row, i]
        for i in range(everyone.starts[-1]):
            view.members[i] = i
            shown.group[i] = everyone.group[i]
            shown.present[i] = offer_size == EVERYONE and everyone.present[i]
        for j in range(offer_size):  # This has no steps for EVERYONE.
            shown.present[view.offered[j]] = True
        for g in range(len(shown.starts)):
            shown.starts[g] = everyone.starts[g]
    note_presence(schedule, shown)
    # Every round is shown as free. `_count_owed` corrects that for a policy that asks.
    context = request.context[0]
    context.t = t
    context.free = rounds


def _fold(shown: Known, view: View, offer_size: int) -> None:
    """Show each group's other arms as one absent arm, so that the cost follows the offer."""
    j = 0
    taken = 0
    for g in range(len(shown.owed)):
        first = j
        shown.starts[g] = first
        while taken < offer_size and view.offered[taken] < view.everyone.starts[g + 1]:
            view.members[j] = view.offered[taken]
            j += 1
            taken += 1
        for row in range(RECORD_ROWS):
            rest = view.sums[row, g]
            for own in range(first, j):
                shown.records[row, own] = view.everyone.records[row, view.members[own]]
                rest -= shown.records[row, own]
            shown.records[row, j] = 1.0 if row == ArmRow.WEIGHT else max(rest, 0.0)
        for own in range(first, j + 1):
            shown.group[own] = g
            shown.present[own] = own < j
        j += 1
    shown.starts[-1] = j


def _replan(
    schedule: Schedule,
    request: PolicyRequest,
    view: View,
    offer_size: int,
    t: int,
    rounds: int,
    first_stage: int,
    last_stage: int,
) -> bool:
    """Do the stages from `first_stage` to `last_stage`. Return whether the answer is usable."""
    context = request.context[0]
    shown = request.known
    if first_stage == Stage.SHOW:
        clear_trees(schedule)
        _show(schedule, request, view, offer_size, t, rounds)
    if last_stage == Stage.SHOW:
        return True
    if first_stage != Stage.ADOPT:
        ask(request)
        if not context.is_answered or request.merit[0].merit_failed:
            return False
    if not adopt(schedule, shown, request.weights, request.free, context.free, request.means):
        return False
    if not schedule.rules[0].has_pages:
        build_trees(schedule, view.members, shown.present, shown.starts)
    return True


def _count_owed(
    schedule: Schedule, request: PolicyRequest, matches: Table[Match], rounds: int
) -> None:
    """Do what `announce` does in a sweep, at a cost that suits thousands of groups."""
    rules = schedule.rules[0]
    copy_rows(schedule.ledger, schedule.spare_ledger)
    if not rules.has_pages:
        count_owed(rules, schedule.spare_ledger, matches, rounds)
    request.context[0].free = show_owed(schedule, request.known, rounds)


def _plan_targets(schedule: Schedule) -> int:
    plan_targets(schedule)
    return schedule.rules[0].filled


def _fit_chances(
    groups: Table[Group], slots: Table[Slot], filled: int, chances: Floats, starts: Integers
) -> None:
    fit_chances(groups, slots, filled, chances, starts)


def _deal(schedule: Schedule, room_changes: Integers, given: int) -> tuple[int, float, int, bool]:
    """Deal a round, and measure what a cancellation would have to undo.

    Returns the arm, its chance, the round's credit, and whether it was past its group's ceiling.
    """
    rules = schedule.rules[0]
    ledger = schedule.ledger
    before = schedule.spare_ledger
    is_measured = rules.is_steady or rules.has_ceilings
    if is_measured:
        copy_rows(ledger, before)
    i, chance, is_owed = deal_round(schedule, given)
    if not is_measured:
        return i, chance, 0, False
    g = schedule.arms[i].group
    credit = credit_since(before[g], ledger[g]) if rules.is_steady else 0
    if len(room_changes):
        measure_room_changes(before, ledger, g, room_changes)
    if rules.is_steady and rules.has_cancels and not is_owed:
        forget_surpluses(rules, ledger)
    return i, chance, credit, ledger[g].excess > before[g].excess


def _take_back(
    schedule: Schedule, g: int, credit: int, was_excess: bool, room_changes: Integers
) -> None:
    take_back_round(schedule.rules[0], schedule.ledger, g, credit)
    if schedule.rules[0].has_ceilings:
        return_room(schedule.ledger, g, was_excess, room_changes)


def _deal_page(schedule: Schedule, is_given: bool) -> int:
    deal_page(schedule, is_given)
    return schedule.rules[0].filled


def _release(schedule: Schedule, i: int, finished: int, left_quota: int) -> bool:
    release(schedule, i, finished, left_quota)
    return is_full(schedule.arms[i])


def _patch(schedule: Schedule, i: int, chance: float) -> int:
    """Change an arm's chance in the plan, and give it a leaf if it needs one."""
    arm = schedule.arms[i]
    group = schedule.groups[arm.group]
    if not total_rate(schedule, group):
        return PatchOutcome.NO_RATE.value
    if chance and not arm.leaf:
        if group.size == group.leaves:
            return PatchOutcome.NO_LEAF.value
        arm.leaf = group.leaves + group.size
        group.size += 1
        schedule.nodes[group.root + arm.leaf].arm = i
    arm.chance = chance
    update_arm(schedule, i)
    if not total_rate(schedule, group):
        return PatchOutcome.NO_RATE.value
    return PatchOutcome.PATCHED.value


def _rebuild(schedule: Schedule, g: int) -> None:
    rebuild(schedule, schedule.groups[g])


def _build_trees(schedule: Schedule, members: Integers, present: Any, starts: Integers) -> None:
    build_trees(schedule, members, present, starts)


def _clear_trees(schedule: Schedule) -> None:
    clear_trees(schedule)


class Steps:
    """The steps of every decision are compiled at once, and the others at their first use.

    `bfray compile` puts them all in the cache beforehand.
    """

    def __init__(self) -> None:
        self._integers = integers = np.zeros(1, np.int64)
        settings = read_settings(["group"], horizon=1)
        self._schedule = schedule_for(settings, None, new_arms(integers), 1, 0)
        known = new_known(integers, 1)
        self._request = new_request(known, read_merit("linear"), np.zeros(0))
        self._view = View(known, known.records, integers, integers)
        self.replan = self._compiled(_replan, self._request, self._view, 0, 0, 0, 0, 0)
        self.deal = self._compiled(_deal, integers, NOBODY)

    def compile_the_rest(self) -> None:
        for name, member in vars(Steps).items():
            if isinstance(member, cached_property):
                getattr(self, name)

    @cached_property
    def fold(self) -> Callable[..., Any]:
        step = entry_point(_fold, is_brief=True)
        compiled: Callable[..., Any] = compiled_for(step, self._view.everyone, self._view, 0)
        return compiled

    @cached_property
    def release(self) -> Callable[..., Any]:
        return self._compiled(_release, 0, 0, 0)

    @cached_property
    def clear_trees(self) -> Callable[..., Any]:
        return self._compiled(_clear_trees)

    @cached_property
    def take_back(self) -> Callable[..., Any]:
        return self._compiled(_take_back, 0, 0, True, self._integers)

    @cached_property
    def patch(self) -> Callable[..., Any]:
        return self._compiled(_patch, 0, 0.0)

    @cached_property
    def rebuild(self) -> Callable[..., Any]:
        return self._compiled(_rebuild, 0)

    @cached_property
    def build_trees(self) -> Callable[..., Any]:
        return self._compiled(_build_trees, self._integers, np.ones(1, np.bool_), self._integers)

    @cached_property
    def count_owed(self) -> Callable[..., Any]:
        return self._compiled(_count_owed, self._request, new_table(Match), 0)

    @cached_property
    def plan_targets(self) -> Callable[..., Any]:
        return self._compiled(_plan_targets)

    @cached_property
    def fit_chances(self) -> Callable[..., Any]:
        schedule = self._schedule
        example = (schedule.groups, schedule.slots, 0, schedule.chances, self._integers)
        compiled: Callable[..., Any] = compiled_for(entry_point(_fit_chances), *example)
        return compiled

    @cached_property
    def deal_page(self) -> Callable[..., Any]:
        return self._compiled(_deal_page, True)

    def _compiled(self, step: Callable[..., Any], *rest: object) -> Callable[..., Any]:
        compiled: Callable[..., Any] = compiled_for(
            entry_point(step, is_brief=True), self._schedule, *rest
        )
        return compiled


@cache
def steps() -> Steps:
    return Steps()
