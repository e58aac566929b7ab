"""Any policy function, live. Its answer is a *plan*, by which the scheduler deals for a while."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bfray.bandit.learning import batch_length, read_batch
from bfray.bandit.scheduler.exposures import rank_slots
from bfray.bandit.scheduler.state import NOBODY, new_nodes
from bfray.bandit.seen import PULLS, WEIGHT
from bfray.bandit.slots import has_pages
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.live.deciding.asking import Asker
from bfray.live.deciding.columns import Columns
from bfray.live.deciding.compiled import NO_LEAF, NO_RATE, steps
from bfray.live.deciding.decisions import Ending
from bfray.live.deciding.options import Options
from bfray.live.deciding.rewards import Rewards
from bfray.live.deciding.roster import Arm, Offer, Roster
from bfray.live.deciding.saved import PLAN_COLUMNS, SavedPlan

_GROWTH = 0.05  # of the least known arm's rewards, in a batch that the user did not set
_ARMS_PER_PATCH = 64  # A plan over n arms takes n / 64 newcomers before it is made anew.
_OTHER_PATCH = 16  # the newcomers that any other change counts as


class PlanEngine:
    """The policy learns between batches. It is asked again whenever other arms are on offer."""

    def __init__(
        self, options: Options, roster: Roster, columns: Columns, rewards: Rewards
    ) -> None:
        self._roster, self._columns, self._rewards, self._steps = roster, columns, rewards, steps()
        self._batch = read_batch(options.settings.batch) if options.settings.batch else None
        self._half_life, self._slots = options.half_life, options.slots or (1.0,)
        self._has_pages = has_pages(options.slots)
        if self._has_pages:  # Compile them now.
            _ = self._steps.plan_pages, self._steps.deal_page
        if not columns.is_in_order:
            columns.put_in_order()
        self._asker = Asker(options, roster, columns)
        self._has_roster_changed = False
        self._has_plan = False
        self.offer: Offer | None = None  # that the plan is for
        self.open_until = 0  # Rounds before this need no `prepare`, if they bring no offer.
        self._batch_end = 0
        self._learned_age = 0.0  # of the rewards, when the batch began
        self._joined = 0  # the round after which the newest arm did
        self._patches_left = 0
        self._averages: list[float] = []  # each group's chance for a weight of 1, once it is needed

    def prepare(
        self, t: int, offer: Offer | None, ending: Ending = (), skips_policy: bool = False
    ) -> None:
        """Have a plan for the round after `t`. If the policy fails, the batch is as it was."""
        if self._has_plan and t < self._batch_end and offer == self.offer:
            return
        if self._has_roster_changed:
            self.drop_plan()
            self._columns.put_in_order()
            self._asker.look_at_roster()
            self._has_roster_changed = False
        # The asker takes the old trees down itself.
        self._has_plan, self.offer, self.open_until = False, None, 0
        batch_end, learned_age = self._batch_end, self._learned_age
        # A new plan for everyone is a chance to learn early, unless kinds of work make that costly.
        if t >= batch_end or (offer is None and not self._batch and not self._rewards.kinds):
            records, rows = self._columns.records, self._columns.schedule.arms
            self._rewards.estimate(records, (held for _, held in ending))
            records[PULLS] = rows["exposure" if self._has_pages else "selected"]
            self._asker.look_at_records()
            batch_end, learned_age = t + self._length(t, None), self._rewards.age
        self._asker.plan(t, batch_end - t, offer, skips_policy)
        self._has_plan, self.offer, self._averages = True, offer, []
        self._batch_end, self._learned_age = batch_end, learned_age
        self._patches_left = self._roster.size // _ARMS_PER_PATCH
        self.open_until = batch_end if offer is None else 0

    def drop_plan(self) -> None:
        self._steps.clear_trees(self._columns.schedule)
        self._has_plan, self.offer, self.open_until = False, None, 0

    def notice_time(self) -> None:
        """Where rounds are few, a batch also ends as rewards fade, unless its length is fixed."""
        half_life, is_fixed = self._half_life, self._batch and not self._batch.percent
        is_timed = half_life and half_life.is_time and not is_fixed
        if (
            half_life
            and is_timed
            and self._rewards.age - self._learned_age > _GROWTH * half_life.length
        ):
            self._batch_end = 0

    def change(self, t: int, arms: Sequence[Arm], are_new: bool) -> None:
        """These have joined, retired, paused or resumed."""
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
        columns, groups = self._columns, self._columns.schedule.groups
        shares = [
            [
                (None, 0.0)
                if i == NOBODY or columns.arms[i].is_retired
                else (columns.arms[i].name, columns.chance_cells[i])
                for i in self._members(g).tolist()
            ]
            for g in range(len(groups) if self._has_plan else 0)
        ]
        return SavedPlan(
            ends=self._batch_end,
            learned_age=self._learned_age,
            joined=self._joined,
            patches_left=self._patches_left,
            averages=self._averages,
            rng=dict(self._asker.rng.bit_generator.state),
            seen=columns.records[:WEIGHT, columns.places()].tolist(),
            shares=shares,
            groups={name: groups[name].tolist() for name in PLAN_COLUMNS},
            is_for_offer=self.offer is not None,
        )

    def restore(self, saved: SavedPlan) -> None:
        self._batch_end, self._learned_age = saved["ends"], saved["learned_age"]
        self._joined, self._patches_left = saved["joined"], saved["patches_left"]
        self._averages, self._asker.rng.bit_generator.state = saved["averages"], saved["rng"]
        self._columns.records[:WEIGHT] = saved["seen"]
        self._asker.look_at_records()
        if not saved["shares"]:
            return
        schedule, members = self._columns.schedule, []
        for arms, shares in zip(self._roster.groups.values(), saved["shares"], strict=True):
            members.append([NOBODY if name is None else arms[name].place for name, _ in shares])
            for place, (_, chance) in zip(members[-1], shares, strict=True):
                if place != NOBODY:
                    self._columns.chance_cells[place] = chance
        for name, values in saved["groups"].items():
            schedule.groups[name] = values
        schedule.ledger["is_present"] = [any(p for _, p in shares) for shares in saved["shares"]]
        self._build_trees(members)
        if self._has_pages:
            filled = schedule.rules["filled"] = min(len(self._slots), sum(map(len, members)))
            slots: Any = schedule.slots
            rank_slots(slots.view(np.recarray), filled)
        if saved["is_for_offer"]:
            self.offer = {self._columns.arms[place] for own in members for place in own}
        self._has_plan, self.open_until = True, 0 if self.offer else self._batch_end

    def _length(self, t: int, least_count: float | None) -> int:
        """Both rules are short while an arm is new, however old the allocator is."""
        arms = self._roster.size
        if self._batch:
            return batch_length(*self._batch, arms, t - self._joined)
        least_count = self._asker.least_count() if least_count is None else least_count
        decisions = min(arms, 64 + arms // 2) + int(_GROWTH * arms * least_count)
        return -(-decisions // len(self._slots))

    def _members(self, g: int) -> Any:
        """The places of the arms in a group's tree, from its first leaf on."""
        groups = self._columns.schedule.groups
        first = groups["root"][g] + groups["leaves"][g]
        return self._columns.schedule.nodes["arm"][first : first + groups["size"][g]]

    def _build_trees(self, members: Sequence[Any]) -> None:
        """Build the trees anew, from the chances that the arms hold."""
        schedule, listed = self._columns.schedule, np.concatenate(members).astype(np.int64)
        if len(schedule.nodes) < 4 * len(listed) + 2 * len(members):  # It has retired arms' gaps.
            schedule = self._columns.schedule = schedule._replace(
                nodes=new_nodes(len(listed), len(members))
            )
        schedule = schedule._replace(chances=schedule.arms["chance"][listed])
        starts = np.cumsum([0, *map(len, members)])
        self._steps.build_trees(schedule, listed, np.ones(len(listed), np.bool_), starts)

    def _patch(self, arm: Arm) -> bool:
        """One that comes is average for its group until the next plan. False if that won't do."""
        columns = self._columns
        if not self._averages:
            members = [self._members(g) for g in range(len(self._roster.groups))]
            weights = (columns.records[WEIGHT, own[own != NOBODY]].sum() for own in members)
            self._averages = [1 / float(total or 1) for total in weights]
        is_leaving = arm.is_paused or arm.is_retired
        chance = 0.0 if is_leaving else self._averages[arm.g] * max(arm.weight, LEAST_WEIGHT)
        outcome = self._steps.patch(columns.schedule, arm.place, chance)
        if outcome == NO_LEAF:
            members = [self._members(g) for g in range(len(self._averages))]
            members[arm.g] = np.append(members[arm.g], arm.place)
            columns.chance_cells[arm.place] = chance
            self._build_trees(members)
        return bool(outcome != NO_RATE)
