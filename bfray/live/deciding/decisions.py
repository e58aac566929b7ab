"""The decisions that are still open or still await a reward, by id."""

import time
from array import array
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Integral
from typing import NamedTuple

import numpy as np

from bfray.bandit.slots import Slots
from bfray.common.arrays import Integers
from bfray.common.errors import InputError
from bfray.common.limits import NEVER
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import Roster, RosterArm
from bfray.live.deciding.saved import SavedDecision, SavedDecisions, SavedHeld
from bfray.live.deciding.turns import RateLog


class Decision(NamedTuple):
    """Who got a round, or a slot on a page.

    id: Counts from 1, and skips ahead wherever an id might otherwise be given twice.
    group, arm: The names of the chosen arm's group and of the arm.
    probability: The chance that this arm had, given that its group was chosen. It is 1 with turns
        and on pages.
    """

    id: int
    group: str
    arm: str
    probability: float


class Circumstances(NamedTuple):
    """This is what else is needed to take a decision's reward in, or to take the decision back."""

    kind: int = 0
    attention: float = 1.0
    away: tuple[int, ...] = ()  # the groups that were absent
    # What the round did to the ledger: see `scheduler/cancelling.py`.
    credit: int = 0
    was_excess: bool = False
    room_changes: bytes = b""  # a 64-bit integer for each group
    # With turns, the log of its group's rates, and the length which that had then.
    rate_log: RateLog | None = None
    rate_log_length: int = 0


ORDINARY = Circumstances()


@lru_cache(maxsize=256)
def credit_circumstances(credit: int) -> Circumstances:
    return Circumstances(credit=credit)


@lru_cache(maxsize=256)
def slot_circumstances(slots: Slots, kind: int) -> list[Circumstances]:
    return [Circumstances(kind=kind, attention=attention) for attention in slots]


@dataclass(slots=True)
class HeldReward:
    """A reward is kept back like this until its decision's wait is over. Silence is a 0."""

    arm: RosterArm
    due: float
    reward: float
    kind: int
    attention: float


DueRewards = Sequence[tuple[int, HeldReward]]  # the rewards whose wait is over, with their ids


class Decisions:
    """A decision is *pending* while it awaits a reward, and *open* until its work is finished."""

    def __init__(self, options: AllocatorOptions, arrays: ArmArrays) -> None:
        self._arrays = arrays
        self._stated_limit = options.max_pending
        # With a wait, that alone ends a decision's time.
        self.max_pending = NEVER if options.wait else options.max_pending
        self.last_id = 0
        self.counts_open = False  # Only limits need the scheduler's count of open decisions.
        self.pending: dict[int, RosterArm] = {}
        self.circumstances: dict[int, Circumstances] = {}  # of those, unless they are ordinary
        self.finished: set[int] = set()  # of the pending ones
        self.overdue: dict[int, RosterArm] = {}  # These are open, but no longer pending.
        self.held: OrderedDict[int, HeldReward] = OrderedDict()
        self._closed_id = 0  # The wait is over for the decisions up to this one.
        self._skipped: list[tuple[int, int]] = []  # the first and last id of each gap
        # Ids with the oldest last, since a dict is slow to find its first key after deletions.
        self._oldest_pending: list[int] = []
        self._oldest_overdue: list[int] = []

    def skip_ids(self, last: int | None = None) -> None:
        """Skip ids that may have been issued after this state was saved.

        A decision takes over a microsecond, so the clock's microseconds are past all of those.
        """
        last = time.time_ns() // 1000 if last is None else last
        if last > self.last_id:
            self._skipped.append((self.last_id + 1, last))
            self.last_id = last

    def find(self, decision: object) -> tuple[int, RosterArm | None]:
        """Return the id of a decision that was made here, and its arm if it is still remembered."""
        key = decision.id if isinstance(decision, Decision) else decision
        if type(key) is int or (isinstance(key, Integral) and not isinstance(key, bool)):
            key = int(key)
            arm = self.pending.get(key) or self.overdue.get(key)
            if arm:
                if not isinstance(decision, Decision) or decision[1:3] == (arm.group, arm.name):
                    return key, arm
            elif any(first <= key <= last for first, last in self._skipped):
                raise InputError(
                    f"decision {key} was made after the save that was loaded, or never. This "
                    "allocator knows nothing of it, so drop it"
                )
            elif 1 <= key <= self.last_id:
                return key, None
        raise InputError(
            f"unknown decision {decision!r}. Pass one from this allocator's select(), "
            "or its id as an integer"
        )

    def is_past_its_wait(self, key: int) -> bool:
        return key <= self._closed_id

    def no_longer_pending(self, key: int, fix: str) -> InputError:
        ended = f"expired behind {self._stated_limit:,} unanswered ones (max_pending)"
        if self.max_pending == NEVER:
            ended = "is past its wait"
        return InputError(
            f"decision {key} already has its reward, was cancelled, or {ended}. {fix}"
        )

    def open_arms(self) -> dict[int, RosterArm]:
        """Return the arm of each open decision by its id, oldest first."""
        arms = self.overdue | self.pending
        open_ids = sorted(arms.keys() - self.finished)
        return {key: arms[key] for key in open_ids if not arms[key].is_retired}

    def open_counts(self) -> Integers:
        """Return the number of open decisions at each arm's place."""
        places = np.fromiter((arm.place for arm in self.open_arms().values()), np.int64)
        return np.bincount(places, minlength=len(self._arrays.schedule.arms))

    def drop(self, key: int) -> Circumstances:
        """Forget a pending decision."""
        del self.pending[key]
        self.finished.discard(key)
        return self.circumstances.pop(key, ORDINARY)

    def due_before(self, moment: float) -> list[tuple[int, HeldReward]]:
        due = []
        for entry in self.held.items():
            if entry[1].due >= moment:
                break
            due.append(entry)
        return due

    def end_wait(self, key: int) -> None:
        """Stop waiting for a decision's reward. It stays open until it is finished."""
        del self.held[key]
        self._closed_id = key
        if key in self.pending:
            self._make_overdue(key)
            is_one_too_many = key in self.overdue and len(self.overdue) > self._stated_limit
            if is_one_too_many and not self._holds_capacity(key):
                self._forget_oldest_overdue()

    def expire_oldest(self) -> None:
        """Forget the pending decisions past `max_pending`, but for any capacity that they hold."""
        while len(self.pending) > self.max_pending:
            self._oldest_pending = self._oldest_pending or list(reversed(self.pending))
            key = self._oldest_pending.pop()
            if key in self.pending:
                self._make_overdue(key)
                if key in self.overdue and not self._holds_capacity(key):
                    self._forget_overdue(key)

    def state(self) -> SavedDecisions:
        known = self.pending | self.overdue | {key: held.arm for key, held in self.held.items()}
        logs = dict.fromkeys(own.rate_log for own in self.circumstances.values() if own.rate_log)
        log_numbers = {log: number for number, log in enumerate(logs)}
        return SavedDecisions(
            last_id=self.last_id,
            closed_id=self._closed_id,
            skipped=list(self._skipped),
            pending=[
                _saved(key, arm, self.circumstances.get(key, ORDINARY), log_numbers)
                for key, arm in self.pending.items()
            ],
            rate_logs=[log.state() for log in logs],
            finished=sorted(self.finished),
            overdue=[(key, arm.group, arm.name) for key, arm in self.overdue.items()],
            held=[
                SavedHeld(key, h.arm.group, h.arm.name, h.due, h.reward, h.kind, h.attention)
                for key, h in self.held.items()
            ],
            departed=sorted(key for key, arm in known.items() if arm.is_retired),
        )

    def restore(self, saved: SavedDecisions, roster: Roster) -> None:
        departed = set(saved["departed"])

        def arm_of(key: int, group: str, name: str) -> RosterArm:
            if key in departed:
                return roster.retired_arm(group, name)
            return roster.groups[group][name]

        self.last_id = saved["last_id"]
        self._closed_id = saved["closed_id"]
        self._skipped = list(saved["skipped"])
        self.finished = set(saved["finished"])
        logs = [RateLog.restored(log, roster) for log in saved["rate_logs"]]
        for entry in (SavedDecision(*row) for row in saved["pending"]):
            self.pending[entry.id] = arm_of(entry.id, entry.group, entry.arm)
            if (own := _restored(entry, logs)) != ORDINARY:
                self.circumstances[entry.id] = own
        for key, group, name in saved["overdue"]:
            self.overdue[key] = arm_of(key, group, name)
        for held in (SavedHeld(*row) for row in saved["held"]):
            arm = arm_of(held.id, held.group, held.arm)
            self.held[held.id] = HeldReward(arm, held.due, held.reward, held.kind, held.attention)

    def _make_overdue(self, key: int) -> None:
        arm = self.pending[key]
        if key not in self.finished and not arm.is_retired:
            self.overdue[key] = arm
        self.drop(key)

    def _holds_capacity(self, key: int) -> bool:
        """Return whether an overdue decision must be kept. No capacity is ever freed unasked."""
        arm = self.overdue[key]
        if arm.is_retired or not self.counts_open:
            return False
        return bool(self._arrays.schedule.arms["capacity"][arm.place] < NEVER)

    def _forget_oldest_overdue(self) -> None:
        """Forget one that holds no capacity. A service that never reports silence has many."""
        for _ in range(2):  # The list may be used up, and is then made again.
            while self._oldest_overdue:
                key = self._oldest_overdue.pop()
                if key in self.overdue and not self._holds_capacity(key):
                    self._forget_overdue(key)
                    return
            self._oldest_overdue = list(reversed(self.overdue))

    def _forget_overdue(self, key: int) -> None:
        arm = self.overdue.pop(key)
        if self.counts_open and not arm.is_retired:
            self._arrays.schedule.arms["open"][arm.place] -= 1


def _saved(
    key: int, arm: RosterArm, own: Circumstances, log_numbers: dict[RateLog, int]
) -> SavedDecision:
    if own is ORDINARY:
        return SavedDecision(key, arm.group, arm.name)
    return SavedDecision(
        id=key,
        group=arm.group,
        arm=arm.name,
        kind=own.kind,
        attention=own.attention,
        away=own.away,
        credit=own.credit,
        was_excess=own.was_excess,
        room_changes=tuple(array("q", own.room_changes)),
        rate_log=log_numbers[own.rate_log] if own.rate_log else None,
        rate_log_length=own.rate_log_length,
    )


def _restored(entry: SavedDecision, logs: Sequence[RateLog]) -> Circumstances:
    return Circumstances(
        kind=entry.kind,
        attention=entry.attention,
        away=tuple(entry.away),
        credit=entry.credit,
        was_excess=entry.was_excess,
        room_changes=array("q", entry.room_changes).tobytes(),
        rate_log=None if entry.rate_log is None else logs[entry.rate_log],
        rate_log_length=entry.rate_log_length,
    )
