"""Any policy function runs live here. Its answer is a *plan*, by which rounds go for a while."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfray.bandit.learning import batch_length, read_batch
from bfray.bandit.scheduler.exposures import rank_slots
from bfray.bandit.scheduler.state import NOBODY, new_nodes
from bfray.bandit.seen import ArmRow
from bfray.bandit.slots import has_pages
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.compiled import PatchOutcome, steps
from bfray.live.deciding.decisions import DueRewards
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.policy_caller import PolicyCaller
from bfray.live.deciding.rewards import Rewards
from bfray.live.deciding.roster import Offer, Roster, RosterArm
from bfray.live.deciding.saved import PLAN_COLUMNS, SavedPlan
from bfray.live.deciding.turns import RateLogs

_GROWTH = 0.05  # of the least known arm's rewards, in a batch that the user did not set
_ARMS_PER_PATCH = 64  # A plan over n arms takes n / 64 newcomers before it is made anew.
_OTHER_PATCH = 16  # the newcomers that any other change counts as


class PlanEngine:
    """The policy learns between batches. It is asked again whenever other arms are on offer."""

    def __init__(
        self, options: AllocatorOptions, roster: Roster, arrays: ArmArrays, rewards: Rewards
    ) -> None:
        self._roster = roster
        self._arrays = arrays
        self._rewards = rewards
        self._steps = steps()
        self._batch = read_batch(options.settings.batch) if options.settings.batch else None
        self._half_life = options.half_life
        self._slots = options.slots or (1.0,)
        self._has_pages = has_pages(options.slots)
        if self._has_pages:  # Compile them now.
            _ = self._steps.plan_targets, self._steps.fit_chances, self._steps.deal_page
        if not arrays.is_in_order:
            arrays.put_in_order()
        self._caller = PolicyCaller(options, roster, arrays)
        self.rate_logs = RateLogs(arrays, self._planned_arms)
        self._has_roster_changed = False
        self._has_plan = False
        self.offer: Offer | None = None  # that the plan is for
        self.open_until = 0  # Rounds before this need no `prepare`, if they bring no offer.
        self._batch_end = 0
        self._learned_age = 0.0  # of the rewards, when the batch began
        self._joined = 0  # the round after which the newest arm joined
        self._patches_left = 0
        self._averages: list[float] = []  # each group's chance for a weight of 1, once it is needed

    def prepare(
        self, t: int, offer: Offer | None, due: DueRewards = (), skips_policy: bool = False
    ) -> None:
        """Have a plan for the round after `t`. If the policy fails, the batch is as it was."""
        if self._has_plan and t < self._batch_end and offer == self.offer:
            return
        if self._has_roster_changed:
            self.drop_plan()
            self._arrays.put_in_order()
            self._caller.follow_roster()
            self._has_roster_changed = False
        self._forget_plan()  # The caller takes the old trees down itself.
        batch_end = self._batch_end
        learned_age = self._learned_age
        # A new plan for everyone is a chance to learn early, unless kinds of work make that costly.
        if t >= batch_end or (offer is None and not self._batch and not self._rewards.kinds):
            self._learn(due)
            batch_end = t + self._length(t, None)
            learned_age = self._rewards.age
        self._caller.plan(t, batch_end - t, offer, skips_policy)
        self._has_plan = True
        self.offer = offer
        self.open_until = batch_end if offer is None else 0
        self._batch_end = batch_end
        self._learned_age = learned_age
        self._averages = []
        self._patches_left = self._roster.size // _ARMS_PER_PATCH

    def drop_plan(self) -> None:
        self._steps.clear_trees(self._arrays.schedule)
        self._forget_plan()

    def notice_time(self) -> None:
        """End the batch if rewards have faded by the clock, unless its length is fixed."""
        half_life = self._half_life
        is_fixed = self._batch and not self._batch.percent
        if not half_life or not half_life.is_time or is_fixed:
            return
        if self._rewards.age - self._learned_age > _GROWTH * half_life.length:
            self._batch_end = 0

    def change(self, t: int, arms: Sequence[RosterArm], are_new: bool) -> None:
        """Follow arms that have joined, retired, paused or resumed."""
        self._has_roster_changed = True
        self._patches_left -= len(arms) * (1 if are_new else _OTHER_PATCH)
        if self._patches_left < 0 or self.offer is not None or self._has_pages:
            self.drop_plan()
        for arm in arms:
            if self._has_plan and not self._patch(arm):
                self.drop_plan()
        if are_new:
            self._joined = t
            self._batch_end = min(self._batch_end, t + self._length(t, 0.0))
            self.open_until = min(self.open_until, self._batch_end)

    def state(self) -> SavedPlan:
        arrays = self._arrays
        groups = arrays.schedule.groups
        return SavedPlan(
            ends=self._batch_end,
            learned_age=self._learned_age,
            joined=self._joined,
            patches_left=self._patches_left,
            averages=self._averages,
            rng=dict(self._caller.rng.bit_generator.state),
            seen=arrays.records[: ArmRow.WEIGHT, arrays.places()].tolist(),
            shares=[self._saved_shares(g) for g in range(len(groups))] if self._has_plan else [],
            groups={name: groups[name].tolist() for name in PLAN_COLUMNS},
            is_for_offer=self.offer is not None,
            memory=self._caller.saved_memory(),
        )

    def restore(self, saved: SavedPlan) -> None:
        self._batch_end = saved["ends"]
        self._learned_age = saved["learned_age"]
        self._joined = saved["joined"]
        self._patches_left = saved["patches_left"]
        self._averages = saved["averages"]
        self._caller.rng.bit_generator.state = saved["rng"]
        self._arrays.records[: ArmRow.WEIGHT] = saved["seen"]
        self._caller.follow_records()
        self._caller.restore_memory(saved["memory"])
        if saved["shares"]:
            self._restore_plan(saved)

    def _forget_plan(self) -> None:
        self._has_plan = False
        self.offer = None
        self.open_until = 0
        self.rate_logs.clear()

    def _learn(self, due: DueRewards) -> None:
        """Bring the records that the policy sees up to date."""
        records = self._arrays.records
        self._rewards.estimate(records, due)
        records[ArmRow.PULLS] = self._arrays.schedule.arms[
            "exposure" if self._has_pages else "selected"
        ]
        self._caller.follow_records()

    def _length(self, t: int, least_count: float | None) -> int:
        """Return a batch's length. It is short while an arm is new, however old the allocator."""
        arms = self._roster.size
        if self._batch:
            return batch_length(*self._batch, arms, t - self._joined)
        if least_count is None:
            least_count = self._caller.least_count()
        decisions = min(arms, 64 + arms // 2) + int(_GROWTH * arms * least_count)
        return -(-decisions // len(self._slots))

    def _members(self, g: int) -> Any:
        """Return the places of the arms in a group's tree, from its first leaf on."""
        groups = self._arrays.schedule.groups
        first = groups["root"][g] + groups["leaves"][g]
        return self._arrays.schedule.nodes["arm"][first : first + groups["size"][g]]

    def _planned_arms(self, g: int) -> list[RosterArm]:
        if self.offer is not None:
            return sorted([arm for arm in self.offer if arm.g == g], key=lambda arm: arm.place)
        arms = self._arrays.arms
        return [arms[place] for place in self._members(g).tolist() if place != NOBODY]

    def _saved_shares(self, g: int) -> list[tuple[str | None, float]]:
        arms = self._arrays.arms
        shares: list[tuple[str | None, float]] = []
        for place in self._members(g).tolist():
            if place == NOBODY or arms[place].is_retired:
                shares.append((None, 0.0))
            else:
                shares.append((arms[place].name, self._arrays.chance_cells[place]))
        return shares

    def _restore_plan(self, saved: SavedPlan) -> None:
        schedule = self._arrays.schedule
        members = []
        for arms, shares in zip(self._roster.groups.values(), saved["shares"], strict=True):
            members.append([NOBODY if name is None else arms[name].place for name, _ in shares])
            for name, chance in shares:
                if name is not None:
                    self._arrays.chance_cells[arms[name].place] = chance
        for column, values in saved["groups"].items():
            schedule.groups[column] = values
        schedule.ledger["is_present"] = [any(p for _, p in shares) for shares in saved["shares"]]
        self._build_trees(members)
        if self._has_pages:
            filled = min(len(self._slots), sum(map(len, members)))
            schedule.rules["filled"] = filled
            slots: Any = schedule.slots
            rank_slots(slots.view(np.recarray), filled)
        if saved["is_for_offer"]:
            self.offer = {self._arrays.arms[place] for own in members for place in own}
        self._has_plan = True
        self.open_until = 0 if self.offer else self._batch_end

    def _build_trees(self, members: Sequence[Any]) -> None:
        """Build the trees anew, from the chances that the arms hold."""
        listed = np.concatenate(members).astype(np.int64)
        schedule = self._arrays.schedule
        if len(schedule.nodes) < 4 * len(listed) + 2 * len(members):  # It has retired arms' gaps.
            schedule = schedule._replace(nodes=new_nodes(len(listed), len(members)))
            self._arrays.schedule = schedule
        schedule = schedule._replace(chances=schedule.arms["chance"][listed])
        starts = np.cumsum([0, *map(len, members)])
        self._steps.build_trees(schedule, listed, np.ones(len(listed), np.bool_), starts)

    def _patch(self, arm: RosterArm) -> bool:
        """Put one arm into the plan, or take it out. Return False if the plan must be made anew.

        An arm that comes is average for its group until the next plan.
        """
        arrays = self._arrays
        if not self._averages:
            members = [self._members(g) for g in range(len(self._roster.groups))]
            weights = (arrays.records[ArmRow.WEIGHT, own[own != NOBODY]].sum() for own in members)
            self._averages = [1 / float(total or 1) for total in weights]
        is_leaving = arm.is_paused or arm.is_retired
        chance = 0.0 if is_leaving else self._averages[arm.g] * max(arm.weight, LEAST_WEIGHT)
        outcome = self._steps.patch(arrays.schedule, arm.place, chance)
        if outcome == PatchOutcome.NO_LEAF:
            members = [self._members(g) for g in range(len(self._averages))]
            members[arm.g] = np.append(members[arm.g], arm.place)
            arrays.chance_cells[arm.place] = chance
            self._build_trees(members)
        self.rate_logs.note_rate(arm)
        return bool(outcome != PatchOutcome.NO_RATE)
