"""The scheduler's steps, as the allocator calls them."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.merits import read_merit
from bfray.bandit.scheduler.deal import deal_round, release, take_back
from bfray.bandit.scheduler.exposures import rank_slots
from bfray.bandit.scheduler.pages import deal_page, plan_pages
from bfray.bandit.scheduler.plan import adopt, announce
from bfray.bandit.scheduler.state import NOBODY, Schedule, new_arms
from bfray.bandit.scheduler.tree import (
    build_trees,
    clear_trees,
    is_full,
    rebuild,
    total_rate,
    update_arm,
)
from bfray.bandit.seen import RECORD_ROWS, WEIGHT, Known, new_known
from bfray.common.arrays import Floats, Integers
from bfray.engines.compiled.asking import Question, ask, new_question
from bfray.engines.compiled.compiler import compile_as_written, compiled_for, entry_point, hot
from bfray.engines.reading import read_settings
from bfray.engines.scheduling import schedule_for

compile_as_written(deal_round, release, take_back, rank_slots, deal_page, plan_pages, adopt)
compile_as_written(announce, is_full, build_trees, rebuild, total_rate, update_arm, clear_trees)

SHOW, ADOPT, SHOW_ASK_AND_ADOPT = range(3)
PATCHED, NO_LEAF, NO_RATE = range(3)
EVERYONE = -1  # in place of the size of an offer


class View(NamedTuple):
    """The arms that a plan is made from."""

    everyone: Known  # as the policy last learned them; a paused arm is not present
    sums: Floats  # of the records, for each group; empty if no offer is folded
    offered: Integers  # places, in order
    members: Integers  # the place of each arm that the policy was shown


@hot
def _show(
    schedule: Schedule, question: Question, view: View, size: int, t: int, rounds: int
) -> None:
    """Fill in the question for the first `size` offered arms."""
    shown, everyone, context = question.known, view.everyone, question.context[0]
    if size != EVERYONE and view.sums.size:
        _fold(shown, view, size)
    else:
        for row in range(RECORD_ROWS):
            for i in range(everyone.starts[-1]):
                shown.records[row, i] = everyone.records[row, i]
        for i in range(everyone.starts[-1]):
            shown.group[i], view.members[i] = everyone.group[i], i
            shown.present[i] = size == EVERYONE and everyone.present[i]
        for j in range(size):
            shown.present[view.offered[j]] = True
        for g in range(len(shown.starts)):
            shown.starts[g] = everyone.starts[g]
    context.t, context.free = t, announce(schedule, shown, rounds)


@hot
def _fold(shown: Known, view: View, size: int) -> None:
    """Show each group's other arms as one absent arm, so that the cost follows the offer."""
    j = taken = 0
    for g in range(len(shown.owed)):
        first = shown.starts[g] = j
        while taken < size and view.offered[taken] < view.everyone.starts[g + 1]:
            view.members[j], j, taken = view.offered[taken], j + 1, taken + 1
        for row in range(RECORD_ROWS):
            rest = view.sums[row, g]
            for own in range(first, j):
                shown.records[row, own] = view.everyone.records[row, view.members[own]]
                rest -= shown.records[row, own]
            shown.records[row, j] = 1.0 if row == WEIGHT else max(rest, 0.0)
        for own in range(first, j + 1):
            shown.group[own], shown.present[own] = g, own < j
        j += 1
    shown.starts[-1] = j


def _replan(
    schedule: Schedule, question: Question, view: View, size: int, t: int, rounds: int, step: int
) -> bool:
    """Do a `step` towards a new plan. False if the answer is unusable."""
    context, shown = question.context[0], question.known
    if step != ADOPT:
        clear_trees(schedule)
        _show(schedule, question, view, size, t, rounds)
    if step == SHOW:
        return True
    if step == SHOW_ASK_AND_ADOPT:
        ask(question)
        if not context.is_answered or question.merit[0].merit_failed:
            return False
    if not adopt(schedule, shown, question.weights, question.free, context.free, question.means):
        return False
    if not schedule.rules[0].has_pages:
        build_trees(schedule, view.members, shown.present, shown.starts)
    return True


def _plan_pages(schedule: Schedule, starts: Integers) -> None:
    plan_pages(schedule, starts)


def _deal(schedule: Schedule, given: int) -> tuple[int, float, bool]:
    return deal_round(schedule, given)


def _deal_page(schedule: Schedule, is_given: bool) -> int:
    deal_page(schedule, is_given)
    return schedule.rules[0].filled


def _release(schedule: Schedule, i: int, finished: int, expired: int) -> bool:
    release(schedule, i, finished, expired)
    return is_full(schedule.arms[i])


def _update_arm(schedule: Schedule, i: int) -> bool:
    update_arm(schedule, i)
    return is_full(schedule.arms[i])


def _patch(schedule: Schedule, i: int, chance: float) -> int:
    """Change an arm's chance in the plan, and give it a leaf if it needs one."""
    arm = schedule.arms[i]
    group = schedule.groups[arm.group]
    if not total_rate(schedule, group):
        return NO_RATE
    if chance and not arm.leaf:
        if group.size == group.leaves:
            return NO_LEAF
        arm.leaf, group.size = group.leaves + group.size, group.size + 1
        schedule.nodes[group.root + arm.leaf].arm = i
    arm.chance = chance
    update_arm(schedule, i)
    return PATCHED if total_rate(schedule, group) else NO_RATE


def _take_back(schedule: Schedule, g: int, was_owed: bool) -> None:
    take_back(schedule, g, was_owed)


def _rebuild(schedule: Schedule, g: int) -> None:
    rebuild(schedule, schedule.groups[g])


def _build_trees(schedule: Schedule, members: Integers, present: Any, starts: Integers) -> None:
    build_trees(schedule, members, present, starts)


def _clear_trees(schedule: Schedule) -> None:
    clear_trees(schedule)


class Steps:
    """All are compiled at once, so that no decision waits; but those of pages only for pages."""

    def __init__(self) -> None:
        whole = np.zeros(1, np.int64)
        known, settings = new_known(whole, 1), read_settings(["group"], horizon=1)
        self._schedule, self._whole = schedule_for(settings, None, new_arms(whole), 1, 0), whole
        question = new_question(known, read_merit("linear"), np.zeros(0))
        view = View(known, known.records, whole, whole)
        self.replan = self._compiled(_replan, question, view, 0, 0, 0, SHOW)
        self.deal = self._compiled(_deal, NOBODY)
        self.release = self._compiled(_release, 0, 0, 0)
        self.update_arm = self._compiled(_update_arm, 0)
        self.patch = self._compiled(_patch, 0, 0.0)
        self.take_back = self._compiled(_take_back, 0, True)
        self.rebuild = self._compiled(_rebuild, 0)
        self.build_trees = self._compiled(_build_trees, whole, known.present, whole)
        self.clear_trees = self._compiled(_clear_trees)

    @cached_property
    def plan_pages(self) -> Callable[..., Any]:
        return self._compiled(_plan_pages, self._whole)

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
