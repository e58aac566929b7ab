"""An allocator's state, and the calls that make and settle decisions. The caller holds the lock."""

from collections.abc import Sequence
from typing import Any

from bfray.bandit.random import first_word
from bfray.bandit.scheduler.state import NOBODY
from bfray.bandit.slots import has_pages
from bfray.common.errors import InputError, NobodyFree
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.clock import Clock, MonotonicClock, checked_clock
from bfray.live.deciding.compiled import steps
from bfray.live.deciding.decisions import (
    ORDINARY,
    Circumstances,
    Decision,
    Decisions,
    DueRewards,
    HeldReward,
    credit_circumstances,
    slot_circumstances,
)
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.plan_engine import PlanEngine
from bfray.live.deciding.quotas import Quotas
from bfray.live.deciding.recorder import Recorder
from bfray.live.deciding.rewards import Rewards
from bfray.live.deciding.roster import Names, Offer, Roster, RosterArm
from bfray.live.deciding.round_engine import RoundEngine

_new_tuple = tuple.__new__  # A named tuple's own constructor is a slow Python function.


class Dispatcher:
    """It decides by the round kernel for as long as that can serve, and by a plan from then on.

    A refused call changes nothing, except that time passes and an unserved round moves the quotas'
    windows on. `select` and `update` begin with fast paths, which do what the general code does
    for an allocator in memory that has no wait, half-life, limits, slots, kinds or paused arms.
    """

    def __init__(self, options: AllocatorOptions, roster: Roster, clock: Clock | None) -> None:
        self.clock = clock
        self.read_clock = checked_clock(clock)
        self.begin(options, roster)

    def begin(self, options: AllocatorOptions, roster: Roster) -> None:
        """Start with nothing decided. `use_plans` or `use_kernel` must follow."""
        self.options = options
        self.roster = roster
        self.arrays = ArmArrays(options, roster)
        self.arrays.schedule.rules["stream"] = first_word(options.seed, 0)
        self.rewards = Rewards(options, self.arrays)
        self.decisions = Decisions(options, self.arrays)
        self.monotonic = MonotonicClock()
        self.quotas = Quotas()
        self.t = 0  # the rounds or pages that were dealt, whether cancelled since or not
        self.selected = [0] * len(roster.groups)
        self.rules_since = 0  # the last id that was given under earlier rules
        self.has_pages = has_pages(options.slots)
        self.has_limits = bool(options.settings.capacity or options.quota)
        self.recorder: Recorder | None = None  # for a file
        self.round_engine: RoundEngine | None = None
        self.plan_engine: PlanEngine
        self._has_plan_engine = False
        self._has_turns = options.settings.order == "turns"
        self.update_flags()

    def use_kernel(self) -> RoundEngine:
        self.round_engine = RoundEngine(self.options, self.roster, self.arrays, self.selected)
        return self.round_engine

    def use_plans(self) -> PlanEngine:
        """Leave the kernel for good, since it knows no absence and only total floors."""
        if self.round_engine:
            self.round_engine.write_ledger()
        if not self._has_plan_engine:
            self.plan_engine = PlanEngine(self.options, self.roster, self.arrays, self.rewards)
            self._has_plan_engine = True
            self._steps = steps()
            self.round_engine = None
        return self.plan_engine

    def start_recording(self) -> Recorder:
        self.recorder = Recorder(self.roster, self.monotonic)
        self._is_fast = False
        return self.recorder

    def update_flags(self) -> None:
        """Call this after a change to the limits, the pauses or the kinds."""
        options = self.options
        if self.has_limits and not self.decisions.counts_open:
            self.arrays.schedule.arms["open"] = self.decisions.open_counts()
            self.arrays.schedule.rules["has_limits"] = True
            self.decisions.counts_open = True
        durations = (options.half_life, options.wait, options.quota)
        self._is_timed = (
            any(duration and duration.is_time for duration in durations) or self.quotas.has_times
        )
        has_more = options.half_life or options.wait or options.slots or self.has_limits
        self._is_fast = not (has_more or self.roster.paused or self.rewards.kinds or self.recorder)

    def select(self, available: Names | None, kind: object) -> Decision:
        if not self._is_fast or available is not None or kind is not None:
            if self.has_pages:
                raise InputError(
                    "this allocator has slots, so it fills whole pages. Call select_page()"
                )
            return self.select_general(available, kind)[0]
        decisions = self.decisions
        arrays = self.arrays
        decision_id = decisions.last_id + 1
        if self.round_engine:
            arm, probability = self.round_engine.decide(self.t)
            arrays.selected_cells[arm.place] += 1
        else:
            if self.t >= self.plan_engine.open_until:
                self.plan_engine.prepare(self.t, None)
            dealt = self._steps.deal(arrays.schedule, arrays.room_changes, NOBODY)
            place, probability, credit, was_excess = dealt
            arm = arrays.arms[place]
            if was_excess or self._has_turns or arrays.room_changes.size:
                decisions.circumstances[decision_id] = self._circumstances(
                    arm, 0, (), credit, was_excess
                )
            elif credit:
                decisions.circumstances[decision_id] = credit_circumstances(credit)
        self.t += 1
        self.selected[arm.g] += 1
        decisions.last_id = decision_id
        decisions.pending[decision_id] = arm
        if len(decisions.pending) > decisions.max_pending:
            decisions.expire_oldest()
        return _new_tuple(Decision, (decision_id, arm.group, arm.name, probability))

    def select_general(self, available: Names | None, kind: object) -> list[Decision]:
        """Return a page, or a list of one decision."""
        roster = self.roster
        offer = None if available is None else roster.offer(available)
        name = None if kind is None else self.rewards.check_kind(kind)
        if not self._is_fast:
            self.pass_time()
            if self.quotas.counted:
                self.expire_quotas()
        is_unserved = roster.is_nobody_free(offer)
        try:
            if is_unserved:
                raise NobodyFree(roster.why_nobody_is_free(offer))
            if self.round_engine and (offer is not None or name is not None):
                self.use_plans()
            made = self.deal(offer, name, self.prepare(offer), ())
        except BaseException:
            self._refuse(is_unserved)
            raise
        if self.recorder:
            away = self.decisions.circumstances.get(made[0].id, ORDINARY).away
            self.recorder.record_decisions(made, bool(self.options.slots), offer, name, away)
        return made

    def prepare(self, offer: Offer | None, skips_policy: bool = False) -> DueRewards:
        """Have a plan ready. Return the rewards that it counts, whose wait ends this round."""
        wait = self.options.wait
        due: DueRewards = ()
        if wait and not wait.is_time:
            due = self.decisions.due_before(self.t + 1)
        if not self.round_engine and (
            offer or self._is_timed or self.t >= self.plan_engine.open_until
        ):
            if self._is_timed:
                self.plan_engine.notice_time()
            self.plan_engine.prepare(self.t, offer, due, skips_policy)
        return due

    def deal(
        self, offer: Offer | None, kind: str | None, due: DueRewards, given: Sequence[RosterArm]
    ) -> list[Decision]:
        """Give out a round or a page. If arms are `given`, another process chose them."""
        arrays = self.arrays
        if self.round_engine:
            arm, probability = (given[0], 1.0) if given else self.round_engine.decide(self.t)
            self.t += 1
            arrays.selected_cells[arm.place] += 1
            return [self._enter(arm, probability, ORDINARY)]
        if due:
            self._take_in(due)
        self.t += 1
        kind_number = 0
        if kind is not None:
            kind_number = self.rewards.number_of(kind)
            self._is_fast = False
        if self.has_pages:
            return self._deal_page(kind_number, given)
        place, probability, credit, was_excess = self._steps.deal(
            arrays.schedule, arrays.room_changes, given[0].place if given else NOBODY
        )
        arm = arrays.arms[place]
        away: tuple[int, ...] = ()
        if False in arrays.present_cells.tobytes():
            away = tuple([g for g, is_present in enumerate(arrays.present_cells) if not is_present])
        circumstances = ORDINARY
        has_rules = credit or was_excess or self._has_turns or arrays.room_changes.size
        if kind_number or away or has_rules:
            circumstances = self._circumstances(arm, kind_number, away, credit, was_excess)
        decision = self._enter(arm, probability, circumstances)
        if self.has_limits:
            self.quotas.count_round(decision.id, arm, self.monotonic.time)
            if not arrays.rate_cells[place]:
                self.release(arm)
        return [decision]

    def update(self, decision: Any, reward: float) -> None:
        decisions = self.decisions
        if self._is_fast and type(decision) is Decision and not decisions.finished:
            decision_id, group, name, _ = decision
            arm = decisions.pending.get(decision_id)
            if arm is not None and arm.name == name and arm.group == group:
                del decisions.pending[decision_id]
                if decisions.circumstances:
                    decisions.circumstances.pop(decision_id, None)
                if not arm.is_retired:
                    counts, totals, squares = self.arrays.reward_cells[0]
                    place = arm.place
                    counts[place] += 1.0
                    if reward:
                        totals[place] += reward
                        squares[place] += reward * reward
                    if self.round_engine:
                        self.round_engine.observe(self.t, place, reward)
                return
        self.pass_time()
        self.take_reward(decision, reward)

    def take_reward(self, decision: object, reward: float) -> None:
        decisions = self.decisions
        decision_id, arm = decisions.find(decision)
        if (
            decision_id in decisions.overdue
        ):  # It is too late to count, but it says that the work is done.
            self.finish(decision_id)
        elif arm:
            if self.has_limits and decision_id not in decisions.finished:
                self.release(arm, finished=1)
            circumstances = decisions.drop(decision_id)
            if self.options.wait:
                decisions.held[decision_id].reward = reward
            else:
                self.rewards.add(arm, circumstances.kind, circumstances.attention, reward)
            if self.round_engine and not arm.is_retired:
                self.round_engine.observe(self.t, arm.place, reward)
            if self.recorder:
                self.recorder.record("update", decision_id, value=reward)
        elif not decisions.is_past_its_wait(decision_id):
            raise decisions.no_longer_pending(decision_id, "Reward each decision once")

    def finish(self, decision: object) -> None:
        decision_id, arm = self.decisions.find(decision)
        if arm and decision_id not in self.decisions.finished:
            if not self.decisions.overdue.pop(decision_id, None):
                self.decisions.finished.add(decision_id)
            self.release(arm, finished=1)
            if self.recorder:
                self.recorder.record("finish", decision_id)

    def release(self, arm: RosterArm, finished: int = 0, left_quota: int = 0) -> None:
        """Note decisions of an arm that are finished or have left its quota. See if it is full."""
        if not self.has_limits or arm.is_retired:
            return
        is_full = self._steps.release(self.arrays.schedule, arm.place, finished, left_quota)
        if is_full != arm.is_full:
            self.roster.set_full(arm, is_full)
            self.plan_engine.rate_logs.note_rate(arm)
            if self.recorder:
                (self.recorder.filled if is_full else self.recorder.freed).append(arm)

    def expire_quotas(self) -> None:
        cancellable = len(self.decisions.pending)
        while arm := self.quotas.next_expired(self.monotonic.time, cancellable):
            self.release(arm, left_quota=1)

    def pass_time(self, reading: float | None = None) -> None:
        """Take in the rewards whose wait is over by the clock, and let all rewards age."""
        if self._is_timed or self.recorder:
            self.monotonic.follow(self.read_clock() if reading is None else reading)
            if self._is_timed and self.recorder:
                self.recorder.record_time()
        wait = self.options.wait
        if wait and wait.is_time:
            self._take_in(self.decisions.due_before(self.monotonic.time))
        half_life = self.options.half_life
        if half_life:
            self.rewards.decay(self.monotonic.time if half_life.is_time else self.t)

    def _circumstances(
        self, arm: RosterArm, kind: int, away: tuple[int, ...], credit: int, was_excess: bool
    ) -> Circumstances:
        """Describe the round that was just dealt to this arm."""
        rate_log = self.plan_engine.rate_logs.of_group(arm.g) if self._has_turns else None
        length = len(rate_log.arms) if rate_log else 0
        room_changes = self.arrays.room_changes.tobytes()
        fields = (kind, 1.0, away, credit, was_excess, room_changes, rate_log, length)
        return _new_tuple(Circumstances, fields)

    def _refuse(self, is_unserved: bool) -> None:
        """Move the quotas' windows on, which must happen even while every arm is at its quota."""
        is_counted = is_unserved and self.quotas.has_round_windows
        self.quotas.rounds += is_counted
        if self.recorder and (is_counted or self.recorder.freed):
            self.recorder.record("refused", value=is_counted)
        if self.recorder and not is_unserved:
            self.recorder.has_unrecorded_change = True

    def _deal_page(self, kind: int, given: Sequence[RosterArm]) -> list[Decision]:
        arrays = self.arrays
        places = arrays.schedule.slots["arm"]
        if given:
            places[: len(given)] = [arm.place for arm in given]
        filled = self._steps.deal_page(arrays.schedule, bool(given))
        of_slots = slot_circumstances(self.options.slots or (), kind)
        return [
            self._enter(arrays.arms[place], 1.0, circumstances)
            for place, circumstances in zip(places[:filled].tolist(), of_slots, strict=False)
        ]

    def _enter(self, arm: RosterArm, probability: float, circumstances: Circumstances) -> Decision:
        """Give the decision its id, and remember it until its reward comes."""
        decisions = self.decisions
        decision_id = decisions.last_id + 1
        decisions.last_id = decision_id
        decisions.pending[decision_id] = arm
        self.selected[arm.g] += 1
        if circumstances is not ORDINARY:
            decisions.circumstances[decision_id] = circumstances
        if wait := self.options.wait:
            due = (self.monotonic.time if wait.is_time else self.t) + wait.length
            held = HeldReward(arm, due, 0.0, circumstances.kind, circumstances.attention)
            decisions.held[decision_id] = held
        elif len(decisions.pending) > decisions.max_pending:
            decisions.expire_oldest()
        return _new_tuple(Decision, (decision_id, arm.group, arm.name, probability))

    def _take_in(self, due: DueRewards) -> None:
        """Count the rewards whose wait is over."""
        half_life = self.options.half_life
        wait = self.options.wait
        for decision_id, held in due:
            self.decisions.end_wait(decision_id)
            if half_life and wait and wait.is_time:
                self.rewards.decay(held.due if half_life.is_time else self.t)
            self.rewards.add(held.arm, held.kind, held.attention, held.reward)
