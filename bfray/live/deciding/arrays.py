"""These arrays hold a number for each arm, at the arm's `place`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfray.bandit.rows import new_table
from bfray.bandit.scheduler.state import Group, new_arms, new_ledger, new_nodes
from bfray.bandit.seen import RECORD_ROWS, REWARD_ROWS, ArmRow
from bfray.bandit.shares import Shares
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.common.arrays import Floats, Integers
from bfray.engines.scheduling import schedule_for
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import Roster, RosterArm


class ArmArrays:
    """A newcomer is appended and a retired arm leaves a gap, until `put_in_order` is called.

    The attributes that end in `_cells` are memory views of single columns. Python reaches one
    number several times faster through those than through NumPy.
    """

    def __init__(self, options: AllocatorOptions, roster: Roster) -> None:
        self._options = options
        self._roster = roster
        self.arms: list[RosterArm] = roster.arms()  # by place
        self.is_in_order = True
        size = len(self.arms)
        rows = self._new_rows(np.array([arm.g for arm in self.arms]))
        self.schedule = schedule_for(options.settings, options.slots, rows, size, options.seed)
        self.rewards: Floats = np.zeros((1, REWARD_ROWS, size))  # kind, row, arm; as they are now
        self.records: Floats = np.zeros((RECORD_ROWS, size))  # as the policy last learned them
        for place, arm in enumerate(self.arms):
            arm.place = place
            arm.quota = options.quota
        self.records[ArmRow.WEIGHT] = np.maximum([arm.weight for arm in self.arms], LEAST_WEIGHT)
        rows["is_weightless"] = self.records[ArmRow.WEIGHT] == LEAST_WEIGHT
        self._resize(np.arange(size), size)
        self._follow_ledger(options.settings.ceiling)

    def places(self) -> Integers:
        """Return the places of the present arms, group after group."""
        if self.is_in_order:
            return np.arange(len(self.arms))
        return np.fromiter((arm.place for arm in self._roster.arms()), np.int64)

    def append(self, arms: Sequence[RosterArm]) -> None:
        first = len(self.arms)
        end = first + len(arms)
        if end > len(self.schedule.arms):
            self._resize(np.arange(first), end + end // 4)
        for place, arm in enumerate(arms, first):
            arm.place = place
            arm.quota = self._options.quota
            self._group_cells[place] = arm.g
        self.arms += arms
        self.is_in_order = False

    def put_in_order(self) -> None:
        """Close the gaps. The scheduler must have no plan, since its trees hold places."""
        places = self.places()
        self.arms = self._roster.arms()
        self._resize(places, len(places) + len(places) // 32)
        for place, arm in enumerate(self.arms):
            arm.place = place
        self.is_in_order = True

    def set_weight(self, arm: RosterArm, weight: float) -> None:
        arm.weight = weight
        self.records[ArmRow.WEIGHT, arm.place] = max(weight, LEAST_WEIGHT)
        self.schedule.arms["is_weightless"][arm.place] = weight <= LEAST_WEIGHT

    def add_kind(self) -> None:
        self.set_rewards(np.concatenate([self.rewards, np.zeros_like(self.rewards[:1])]))

    def set_rewards(self, rewards: Floats) -> None:
        self.rewards = rewards
        self.reward_cells: list[tuple[Any, ...]] = [
            tuple(row.data for row in kind) for kind in rewards
        ]

    def set_ledger(self, beta: Shares, ceiling: Shares | None, keeps_standing: bool) -> None:
        """Make a ledger for new rules, or for the same ones with more groups. Drop plans first."""
        old = self.schedule
        ledger: Any = new_ledger(beta, ceiling)
        groups: Any = new_table(Group, len(beta))
        if keeps_standing:
            ledger[: len(old.ledger)] = old.ledger
            groups[: len(old.groups)] = old.groups
        self.schedule = old._replace(ledger=ledger, spare_ledger=ledger.copy(), groups=groups)
        if len(ledger) > len(old.ledger):
            self._resize(np.arange(len(self.arms)), len(old.arms))
        self._follow_ledger(ceiling)

    def _follow_ledger(self, ceiling: Shares | None) -> None:
        ledger = self.schedule.ledger
        self.present_cells: Any = ledger["is_present"].data
        # The scheduler writes here what steady ceilings did to each group's room in the last round.
        is_needed = ceiling is not None and self.schedule.rules["is_steady"][0]
        self.room_changes: Integers = np.zeros(len(ledger) if is_needed else 0, np.int64)

    def _new_rows(self, group: Integers) -> Any:
        quota = self._options.quota
        return new_arms(group, self._options.settings.capacity, quota and quota.most)

    def _resize(self, places: Integers, size: int) -> None:
        """Move the arms at `places` to the front of arrays of `size` places."""

        def moved(array: Any) -> Any:
            resized = np.zeros((*array.shape[:-1], size), array.dtype)
            resized[..., : len(places)] = array[..., places]
            return resized

        old = self.schedule
        groups = len(old.groups)
        nodes: Any = new_nodes(size, groups)
        if len(nodes) > len(old.nodes):
            nodes[: len(old.nodes)] = old.nodes
        else:
            nodes = old.nodes
        rows = moved(old.arms)
        self.schedule = old._replace(
            arms=rows,
            credits=moved(old.credits) if len(old.credits) else old.credits,
            chances=np.zeros(size + groups),
            nodes=nodes,
        )
        self.records = moved(self.records)
        self.set_rewards(moved(self.rewards))
        # The spare places are ready for newcomers.
        rows[len(places) :] = self._new_rows(places[:1])
        self.records[ArmRow.WEIGHT, len(places) :] = 1.0
        self.selected_cells: Any = rows["selected"].data
        self.rate_cells: Any = rows["rate"].data
        self.chance_cells: Any = rows["chance"].data
        self._group_cells: Any = rows["group"].data
