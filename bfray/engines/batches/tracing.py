"""The last stretch as single rounds, for `bfray trace`."""

from collections.abc import Iterator
from enum import IntEnum

import numpy as np

from bfray.bandit.random import Stream, first_word, uniform
from bfray.bandit.rows import Table, copy_rows, new_table
from bfray.bandit.scheduler.allot import Allotment
from bfray.bandit.scheduler.order import next_allotted
from bfray.bandit.scheduler.pages import deal_page
from bfray.bandit.scheduler.state import Schedule, new_arms, new_nodes
from bfray.bandit.scheduler.tree import build_trees, clear_trees
from bfray.common.arrays import Booleans, Floats, Integers
from bfray.engines.batches.state import State, Work
from bfray.engines.compiled.compiler import called_by_reference, compile_as_written, hot


class TraceColumn(IntEnum):
    """These are the columns of a trace. A run in which each round has one row needs only two."""

    ARM = 0
    REWARD = 1
    ROUND = 2
    SLOT = 3
    KIND = 4


compile_as_written(next_allotted, deal_page, build_trees, clear_trees, copy_rows)


class Draws:
    stream: np.uint64
    is_binary: bool
    is_normal: bool


class Tracer:
    """It works on a schedule of its own, so that tracing changes nothing in the run."""

    def __init__(self, state: State, work: Work | None, seed: int) -> None:
        self._state = state
        self._work = work
        group = state.world.group
        schedule = state.schedule
        self._draws = new_table(
            Draws,
            stream=first_word(seed, Stream.ORDER),
            is_binary=state.run["is_binary"],
            is_normal=state.payout.noise > 0,
        )
        self._schedule = Schedule._make(table.copy() for table in schedule)._replace(
            arms=new_arms(group), nodes=new_nodes(len(group), len(schedule.groups))
        )
        if len(schedule.arms):
            self._schedule.arms["is_weightless"] = schedule.arms["is_weightless"]
        self._members = np.arange(len(group))
        may_skip_rounds = work is not None or len(state.changes.answered_means) > 0
        self.columns = len(TraceColumn) if may_skip_rounds else TraceColumn.REWARD + 1
        # On pages, what each arm has still to show of its exposure and its rewards.
        self._unshown = np.zeros((2, len(group)))

    def rows(self, first: int, rounds: int, most: int) -> Iterator[Floats]:
        """Give its first `rounds`, which follow round `first`. This uses the stretch up."""
        if self._work is None:
            return self._of_allotted(first, rounds, most)
        if self._work.flow["deals_singly"][0]:
            return self._of_dealt(self._work, first)
        return self._of_passed_pages(first, rounds, most)

    def _of_allotted(self, first: int, rounds: int, most: int) -> Iterator[Floats]:
        if not self._state.stretch["is_served"][0]:
            return
        state = self._state
        own = self._schedule
        left = self._state.allotment
        own = self._schedule = own._replace(
            ledger=state.earlier_ledger, groups=state.schedule.groups.copy()
        )
        own.ledger["owed"] = state.schedule.ledger["owed"]
        own.rules["stream"] = state.run["earlier_stream"]
        own.chances[:] = state.schedule.chances if len(own.credits) else left.pulls
        if len(own.credits):
            earned = left.rounds[state.world.group] * own.chances
            own.credits[:] = state.schedule.credits + left.pulls - earned
            own.arms["is_barred"] = left.pulls == 0
        _build_trees(own, self._members, own.chances > 0, state.world.starts)
        for done in range(0, rounds, most):
            rows = np.zeros((min(most, rounds - done), self.columns))
            if self.columns > TraceColumn.ROUND:
                rows[:, TraceColumn.ROUND] = first + done + 1 + np.arange(len(rows))
                rows[:, TraceColumn.SLOT] = 1
            _order_rounds(own, left, state.earnings.totals, self._draws, rows)
            yield rows

    def _of_dealt(self, work: Work, first: int) -> Iterator[Floats]:
        schedule = self._state.schedule
        earnings = self._state.earnings
        arms = np.flatnonzero(earnings.pulls)
        if len(arms) > 1:
            arms = schedule.slots["arm"][: len(arms)]
        rows = np.empty((len(arms), len(TraceColumn)))
        rows[:, TraceColumn.ARM] = arms
        rows[:, TraceColumn.REWARD] = earnings.totals[arms]
        rows[:, TraceColumn.ROUND] = first + 1
        rows[:, TraceColumn.SLOT] = np.arange(len(arms)) + 1
        rows[:, TraceColumn.KIND] = work.flow["kind"]
        yield rows

    def _of_passed_pages(self, first: int, pages: int, most: int) -> Iterator[Floats]:
        """The run dealt only a few of these, so the trace deals them all from the same plan."""
        state = self._state
        own = self._schedule
        filled = own.rules["filled"] = int(state.schedule.rules["filled"][0])
        _clear_trees(own)
        own.chances[:] = state.schedule.chances
        own.groups["target"] = state.schedule.groups["target"]
        own = self._schedule = own._replace(slots=state.schedule.slots.copy())
        _build_trees(own, self._members, state.request.known.present, state.world.starts)
        self._unshown += state.earnings.exposures, state.earnings.totals
        at_once = max(most // filled, 1)
        for done in range(0, pages, at_once):
            rows = np.zeros((min(at_once, pages - done) * filled, len(TraceColumn)))
            _deal_pages(own, self._unshown[0], self._unshown[1], self._draws, first + done, rows)
            yield rows


@called_by_reference
def _build_trees(
    schedule: Schedule, members: Integers, present: Booleans, starts: Integers
) -> None:
    build_trees(schedule, members, present, starts)


@called_by_reference
def _clear_trees(schedule: Schedule) -> None:
    clear_trees(schedule)


@called_by_reference
def _order_rounds(
    schedule: Schedule, left: Allotment, earned: Floats, draws: Table[Draws], rows: Floats
) -> None:
    for row in range(len(rows)):
        i = rows[row, TraceColumn.ARM] = next_allotted(schedule, left, draws[0])
        rows[row, TraceColumn.REWARD] = _take_reward(
            draws[0], earned, i, earned[i] / (left.pulls[i] + 1)
        )


@called_by_reference
def _deal_pages(
    schedule: Schedule, exposures: Floats, earned: Floats, draws: Table[Draws], t: int, rows: Floats
) -> None:
    filled = schedule.rules[0].filled
    for row in range(len(rows)):
        if row % filled == 0:
            deal_page(schedule, False)
        slot = schedule.slots[row % filled]
        mean = earned[slot.arm] * slot.attention / max(exposures[slot.arm], slot.attention)
        exposures[slot.arm] -= slot.attention
        rows[row, TraceColumn.ARM] = slot.arm
        rows[row, TraceColumn.REWARD] = _take_reward(draws[0], earned, slot.arm, mean)
        rows[row, TraceColumn.ROUND] = t + 1 + row // filled
        rows[row, TraceColumn.SLOT] = row % filled + 1


@hot
def _take_reward(draws: Draws, earned: Floats, i: int, mean: float) -> float:
    reward = mean
    if draws.is_binary:
        reward = 1.0 if uniform(draws) < mean else 0.0
    earned[i] -= reward
    return reward if draws.is_normal else min(max(reward, 0.0), 1.0)
