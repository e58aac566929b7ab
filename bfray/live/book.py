"""All of an allocator's state, and the calls that change it. The caller holds the lock."""

import json
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from numbers import Integral
from typing import Any, NamedTuple

from bfray.common.errors import InputError, located
from bfray.common.numbers import real
from bfray.live.intake import Intake
from bfray.live.options import Options
from bfray.live.plan_engine import PlanEngine
from bfray.live.roster import Arm, Names, Offer, Roster
from bfray.live.round_engine import RoundEngine

Clock = Callable[[], float | datetime]
Event = tuple[Any, ...]  # kind, time, id, group's number, arm, value, detail: see database.py
_new_tuple = tuple.__new__  # a named tuple's own constructor is a slow Python function


class Decision(NamedTuple):
    id: int  # counts from 1, and leaps where ids might otherwise be given twice
    group: str
    arm: str
    probability: float  # of this arm, given that its group was chosen


class Book:
    """A refused call changes nothing."""

    def __init__(self, options: Options, roster: Roster, clock: Clock | None) -> None:
        if clock is not None and not callable(clock):
            raise InputError(f"clock: {clock!r} is not a function. Pass one such as time.time")
        self.options, self.clock = options, clock
        self.events: list[Event] | None = None  # for a file: what is still to be written
        self._begin(roster, options.needs_a_function)

    def _begin(self, roster: Roster, needs_a_function: bool) -> None:
        options = self.options
        self.roster, self.groups = roster, list(roster.groups)
        self.t = self.last_id = 0
        self.time = 0.0  # never goes back, whatever the clock does
        self.selected = [0] * len(self.groups)
        self.missed = [0] * len(self.groups)  # rounds in which the group was away
        self.pending: dict[int, Arm] = {}
        self._oldest: list[int] = []  # ids that were pending, the oldest last
        self.intake = Intake(options, roster)
        self._is_timed = any(span and span.is_time for span in (options.half_life, options.wait))
        # With a wait, that alone ends a decision's time.
        self._max_pending = 2**29 if options.wait else options.max_pending
        self._kernel: RoundEngine | None = None
        self._engine: RoundEngine | PlanEngine
        if needs_a_function:
            self._leave_kernel()
        else:
            self._kernel = RoundEngine(options.settings, roster, options.seed, self.selected)
            self._engine = self._kernel
        self._review()

    def select(self, available: Names | None) -> Decision:
        if available is not None or not self._is_plain:
            return self._select_with_care(available)
        arm, probability = self._engine.decide(self.t, None)
        return self._enter(arm, probability)

    def update(self, decision: Any, reward: float) -> None:
        if self._is_plain and type(decision) is Decision:
            arm = self.pending.get(key := decision.id)
            if arm is not None and arm.name == decision.arm and arm.group == decision.group:
                del self.pending[key]
                arm.count += 1.0
                arm.total += reward
                if self._kernel and not arm.retired:
                    self._kernel.observe(self.t, arm.place, reward)
                return
        self._advance(self.now(), False)
        if key := self._pending_id(decision):
            self._reward(key, reward)
            self._note("update", key, value=reward)

    def change(self, kind: str, names: Names) -> None:
        """`kind` is add, retire, pause or resume."""
        now = self.now()
        if arms := self._change(kind, names):
            self._advance(now, False)
            changed: dict[str, list[str]] = {}
            for arm in arms if self.events is not None else ():
                changed.setdefault(arm.group, []).append(arm.name)
            self._note(kind, detail=changed)

    def look_at_clock(self) -> None:
        self._advance(self.now(), False)
        if self._is_timed:
            self._note("tick")

    def leap(self) -> None:
        """Past any id that a lost future gave out: a decision takes over a microsecond."""
        self.last_id = max(self.last_id, time.time_ns() // 1000)
        self._note("leap", self.last_id)

    def start_from_log(self) -> None:
        """The arms hold its rewards."""
        self._advance(self.now(), False)
        if self._kernel:
            self._kernel.start_from_log()

    def record_events(self) -> None:
        self.events = []
        self._review()

    def replay(self, event: Event) -> None:
        """What another process did. Its choices stand, even where this one's would differ."""
        kind, now, key, g, name, value, detail = event
        detail = json.loads(detail) if detail else {}
        self._advance(now, kind == "select")
        if kind == "select":
            arm = self.roster.groups[self.groups[g]][name]
            away, was_offer = detail.get("away", []), "offer" in detail
            if self._kernel and (was_offer or self._kernel.decide(self.t)[0] is not arm):
                self._leave_kernel()
            if isinstance(self._engine, PlanEngine):
                self._engine.follow(self.t, arm, away, was_offer)
            self.last_id = key - 1
            self._enter_with_care(arm, value, away)
        elif kind == "update":
            if key in self.pending:
                self._reward(key, real(value, 0, 1))
        elif kind == "leap":
            self.last_id = key
        elif kind not in ("tick", "snapshot"):
            self._change(kind, detail)

    def state(self) -> dict[str, Any]:
        arms, intake, engine = self.roster.arms(), self.intake, self._engine.state()
        held = {key: entry[0] for key, entry in intake.held.items()}
        return {
            **self.options.to_json(),
            "groups": list(self.roster.names().items()),  # a list, since their order matters
            "arms": {key: [getattr(arm, key) for arm in arms] for key in _ARM_FIELDS},
            "paused": [place for place, arm in enumerate(arms) if arm.paused],
            "selected": dict(zip(self.groups, self.selected, strict=True)),
            "missed": list(self.missed),
            "last_id": self.last_id,
            "time": self.time,
            "pending": [[key, arm.group, arm.name] for key, arm in self.pending.items()],
            "held": [[key, a.group, a.name, *rest] for key, (a, *rest) in intake.held.items()],
            "departed": [key for key, arm in (held | self.pending).items() if arm.retired],
            "intake": {key: getattr(intake, key) for key in ("age", "origin", "closed_id")},
            **(engine if self._kernel else {"plan": engine}),
        }

    def restore(self, state: Mapping[str, Any], roster: Roster | None = None) -> None:
        roster = roster or Roster(dict(state["groups"]))
        arms, departed = roster.arms(), set(state["departed"])
        for field in _ARM_FIELDS:
            for arm, value in zip(arms, state["arms"][field], strict=True):
                setattr(arm, field, value)
        for place in state["paused"]:
            roster.set_paused(arms[place], True)
        self._begin(roster, "plan" in state)
        self.selected[:] = [state["selected"][group] for group in self.groups]
        self.t, self.missed = sum(self.selected), list(state["missed"])
        self.last_id, self.time = state["last_id"], state["time"]

        def arm_of(key: int, group: str, name: str) -> Arm:
            if key not in departed:
                return roster.groups[group][name]
            gone = Arm(roster.numbers[group], group, name)
            gone.retired = True
            return gone

        self.pending.update((entry[0], arm_of(*entry)) for entry in state["pending"])
        vars(self.intake).update(state["intake"])
        self.intake.held.update((e[0], [arm_of(*e[:3]), *e[3:]]) for e in state["held"])
        self._engine.restore(state.get("plan", state))

    def _leave_kernel(self) -> None:
        """For good: it knows nothing of absence."""
        self._engine = PlanEngine(self.options, self.roster, self.intake, self.selected)
        self._kernel = None

    def _review(self) -> None:
        has_more = self.roster.paused or self.options.half_life or self.options.wait
        self._is_plain = not has_more and self.events is None

    def _select_with_care(self, available: Names | None) -> Decision:
        offer: Offer | None = None if available is None else self.roster.offer(available)
        is_everyone = offer is None and not self.roster.paused
        away, partly = ([], []) if is_everyone else self.roster.attendance(offer)
        self._advance(self.now(), True)
        if self._kernel and offer is not None:
            self._leave_kernel()
        arm, probability = self._engine.decide(self.t, offer)
        decision = self._enter_with_care(arm, probability, away)
        if self.events is not None:
            facts = {"away": away, "partly": partly, "offer": offer is not None}
            detail = None if is_everyone else {k: fact for k, fact in facts.items() if fact}
            self._note("select", self.last_id, arm.g, arm.name, probability, detail)
        return decision

    def _enter(self, arm: Arm, probability: float) -> Decision:
        self.t += 1
        self.last_id = key = self.last_id + 1
        self.selected[arm.g] += 1
        arm.selected += 1
        self.pending[key] = arm
        if len(self.pending) > self._max_pending:
            self._expire()
        return _new_tuple(Decision, (key, arm.group, arm.name, probability))

    def _enter_with_care(self, arm: Arm, probability: float, away: list[int]) -> Decision:
        decision = self._enter(arm, probability)
        self.intake.hold(self.last_id, arm, self.t, self.time)
        for g in away:
            self.missed[g] += 1
        return decision

    def _expire(self) -> None:
        """A dict is slow to find its first key after many have been deleted."""
        while len(self.pending) > self._max_pending:
            self._oldest = self._oldest or list(reversed(self.pending))
            self.pending.pop(self._oldest.pop(), None)

    def _reward(self, key: int, reward: float) -> None:
        arm = self.pending.pop(key)
        self.intake.take(key, arm, reward)
        if self._kernel and not arm.retired:
            self._kernel.observe(self.t, arm.place, reward)

    def _change(self, kind: str, names: Names) -> list[Arm]:
        arms = _CHANGES[kind](self.roster, names)
        if arms and self._kernel and kind == "pause":
            self._leave_kernel()
        elif arms:
            self._engine.change(self.t, arms, kind == "add")
        self._review()
        return arms

    def now(self) -> float:
        if not self._is_timed and self.events is None:
            return 0.0
        if self.clock is None:
            return time.time()
        now = self.clock()
        with located("clock"):
            return now.timestamp() if isinstance(now, datetime) else real(now)

    def _advance(self, now: float, is_new_round: bool) -> None:
        if now > self.time:
            self.time = now
        if self.intake.wait or self.intake.half_life:
            for key in self.intake.advance(self.t, self.time, is_new_round):
                self.pending.pop(key, None)
            if is_new_round and self._is_timed and isinstance(self._engine, PlanEngine):
                self._engine.notice_time()

    def _note(
        self,
        kind: str,
        key: int | None = None,
        g: int | None = None,
        arm: str | None = None,
        value: float | None = None,
        detail: object = None,
    ) -> None:
        if self.events is not None:
            text = json.dumps(detail, separators=(",", ":")) if detail else None
            self.events.append((kind, self.time, key, g, arm, value, text))

    def _pending_id(self, decision: Any) -> int:
        """0 if its wait is over."""
        key = decision.id if isinstance(decision, Decision) else decision
        if type(key) is int or (isinstance(key, Integral) and not isinstance(key, bool)):
            key = int(key)
            arm = self.pending.get(key)
            if arm and (
                not isinstance(decision, Decision) or decision[1:3] == (arm.group, arm.name)
            ):
                return int(key)
            if 1 <= key <= self.intake.closed_id:
                return 0
            if not arm and 1 <= key <= self.last_id:
                raise InputError(
                    f"decision {key} already has its reward, expired behind "
                    f"{self.options.max_pending:,} unanswered ones, or was made after the save "
                    "that was loaded. Reward each once, or raise max_pending"
                )
        raise InputError(
            f"unknown decision {decision!r}. Pass one from this allocator's select(), "
            "or its id as an integer"
        )


_ARM_FIELDS = "selected", "count", "total"
_CHANGES = {
    "add": Roster.add,
    "retire": Roster.retire,
    "pause": Roster.pause,
    "resume": Roster.resume,
}
