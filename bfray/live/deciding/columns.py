"""The arrays that hold a number for each arm, at the arm's `place`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfray.bandit.rows import new_table
from bfray.bandit.scheduler.state import Group, new_arms, new_ledger, new_nodes
from bfray.bandit.seen import RECORD_ROWS, REWARD_ROWS, WEIGHT
from bfray.bandit.shares import Shares
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.common.arrays import Floats, Integers
from bfray.engines.scheduling import schedule_for
from bfray.live.deciding.options import Options
from bfray.live.deciding.roster import Arm, Roster


class Columns:
    """A newcomer is appended and a retired arm leaves a gap, until `put_in_order` is called."""

    def __init__(self, options: Options, roster: Roster) -> None:
        self._options, self._roster = options, roster
        self.arms: list[Arm] = roster.arms()  # by place
        self.is_in_order = True
        size, settings = len(self.arms), options.settings
        rows = self._new_rows(np.array([arm.g for arm in self.arms]))
        self.schedule = schedule_for(settings, options.slots, rows, size, options.seed)
        self.rewards: Floats = np.zeros((1, REWARD_ROWS, size))  # kind, row, arm; as they are now
        self.records: Floats = np.zeros((RECORD_ROWS, size))  # as the policy last learned them
        for place, arm in enumerate(self.arms):
            arm.place, arm.quota = place, options.quota
        self.records[WEIGHT] = np.maximum([arm.weight for arm in self.arms], LEAST_WEIGHT)
        self._resize(np.arange(size), size)

    def places(self) -> Integers:
        """Of the present arms, group after group."""
        if self.is_in_order:
            return np.arange(len(self.arms))
        return np.fromiter((arm.place for arm in self._roster.arms()), np.int64)

    def append(self, arms: Sequence[Arm]) -> None:
        first, end = len(self.arms), len(self.arms) + len(arms)
        if end > len(self.schedule.arms):
            self._resize(np.arange(first), end + end // 4)
        for place, arm in enumerate(arms, first):
            arm.place, arm.quota, self._group_cells[place] = place, self._options.quota, arm.g
        self.arms += arms
        self.is_in_order = False

    def put_in_order(self) -> None:
        """The scheduler must have no plan, since its trees hold places."""
        places, self.arms = self.places(), self._roster.arms()
        self._resize(places, len(places) + len(places) // 32)
        for place, arm in enumerate(self.arms):
            arm.place = place
        self.is_in_order = True

    def set_weight(self, arm: Arm, weight: float) -> None:
        arm.weight, self.records[WEIGHT, arm.place] = weight, max(weight, LEAST_WEIGHT)

    def add_kind(self) -> None:
        self.set_rewards(np.concatenate([self.rewards, np.zeros_like(self.rewards[:1])]))

    def set_rewards(self, rewards: Floats) -> None:
        self.rewards = rewards
        # Python reaches one number several times faster through these than through NumPy.
        self.reward_cells: list[tuple[Any, ...]] = [
            tuple(row.data for row in kind) for kind in rewards
        ]

    def set_ledger(self, beta: Shares, ceiling: Shares | None, keeps_standing: bool) -> None:
        """For new rules, or for the same ones with more groups. There must be no plan."""
        old, ledger, groups = self.schedule, new_ledger(beta, ceiling), new_table(Group, len(beta))
        for g in range(len(old.ledger) if keeps_standing else 0):
            ledger[g], groups[g] = old.ledger[g], old.groups[g]
        self.schedule = old._replace(ledger=ledger, spare_ledger=ledger.copy(), groups=groups)
        self.present_cells: Any = ledger["is_present"].data
        if len(ledger) > len(old.ledger):
            self._resize(np.arange(len(self.arms)), len(old.arms))

    def _new_rows(self, group: Integers) -> Any:
        quota = self._options.quota
        return new_arms(group, self._options.settings.capacity, quota and quota.most)

    def _resize(self, places: Integers, size: int) -> None:
        """Move the arms at `places` to the front of arrays of `size` places."""

        def moved(array: Any) -> Any:
            resized = np.zeros((*array.shape[:-1], size), array.dtype)
            resized[..., : len(places)] = array[..., places]
            return resized

        old, groups = self.schedule, len(self.schedule.groups)
        nodes: Any = new_nodes(size, groups)
        if len(nodes) > len(old.nodes):
            nodes[: len(old.nodes)] = old.nodes
        self.schedule = old._replace(
            arms=moved(old.arms),
            credits=moved(old.credits) if len(old.credits) else old.credits,
            chances=np.zeros(size + groups),
            nodes=nodes if len(nodes) > len(old.nodes) else old.nodes,
        )
        self.records = moved(self.records)
        # The spare places are ready for newcomers.
        rows: Any = self.schedule.arms
        rows[len(places) :], self.records[WEIGHT, len(places) :] = self._new_rows(places[:1]), 1.0
        self.set_rewards(moved(self.rewards))
        self.selected_cells: Any = self.schedule.arms["selected"].data
        self._group_cells: Any = self.schedule.arms["group"].data
        self.rate_cells: Any = self.schedule.arms["rate"].data
        self.chance_cells: Any = self.schedule.arms["chance"].data
        self.present_cells = self.schedule.ledger["is_present"].data
