"""The decisions that are still open or still await a reward, by id."""

import time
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
from bfray.live.deciding.columns import Columns
from bfray.live.deciding.options import Options
from bfray.live.deciding.roster import Arm, Roster
from bfray.live.deciding.saved import SavedDecision, SavedDecisions, SavedHeld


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
    """What else is needed to take a decision's reward in, or to take the decision back."""

    was_owed: bool = False  # to its group's floor
    kind: int = 0
    attention: float = 1.0
    away: tuple[int, ...] = ()  # the groups that were absent
    earned: tuple[tuple[Arm, float], ...] = ()  # for turns among an offer: the chance of each arm


ORDINARY, OWED = Circumstances(), Circumstances(was_owed=True)


@lru_cache(maxsize=256)
def slot_circumstances(slots: Slots, kind: int) -> list[Circumstances]:
    return [Circumstances(kind=kind, attention=attention) for attention in slots]


@dataclass(slots=True)
class Held:
    """A reward that is kept back until its decision's wait is over. Silence is a 0."""

    arm: Arm
    due: float
    reward: float
    kind: int
    attention: float


Ending = Sequence[tuple[int, Held]]  # the rewards whose wait is over, with their ids


class Decisions:
    def __init__(self, options: Options, columns: Columns) -> None:
        self._columns, self._stated_limit = columns, options.max_pending
        # With a wait, that alone ends a decision's time.
        self.max_pending = NEVER if options.wait else options.max_pending
        self.last_id = 0
        self.counts_open = False  # Only limits need the scheduler's count of open decisions.
        self.pending: dict[int, Arm] = {}  # those that await a reward
        self.circumstances: dict[int, Circumstances] = {}  # of those, unless they are ordinary
        self.finished: set[int] = set()  # of the pending ones
        # These no longer await a reward, but keep their arm's capacity until they are finished.
        self.overdue: dict[int, Arm] = {}
        self.held: OrderedDict[int, Held] = OrderedDict()
        self._closed_id = 0  # The wait is over for the decisions up to this one.
        self._skipped: list[tuple[int, int]] = []  # the first and last id of each gap
        self._oldest: list[int] = []  # ids that were pending, the oldest last

    def skip_ids(self, last: int | None = None) -> None:
        """Skip ids that may have been issued after this state was saved.

        A decision takes over a microsecond, so the clock's microseconds are past all of those.
        """
        last = time.time_ns() // 1000 if last is None else last
        if last > self.last_id:
            self._skipped.append((self.last_id + 1, last))
            self.last_id = last

    def find(self, decision: object) -> tuple[int, Arm | None]:
        """The id of a decision that this allocator made, and its arm if it is still remembered."""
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
        ended = (
            "is past its wait"
            if self.max_pending == NEVER
            else (f"expired behind {self._stated_limit:,} unanswered ones (max_pending)")
        )
        return InputError(
            f"decision {key} already has its reward, was cancelled, or {ended}. {fix}"
        )

    def open_arms(self) -> dict[int, Arm]:
        """By id, oldest first."""
        arms = self.overdue | self.pending
        return {
            key: arms[key]
            for key in sorted(arms.keys() - self.finished)
            if not arms[key].is_retired
        }

    def open_counts(self) -> Integers:
        """By place."""
        places = np.fromiter((arm.place for arm in self.open_arms().values()), np.int64)
        return np.bincount(places, minlength=len(self._columns.schedule.arms))

    def drop(self, key: int) -> Circumstances:
        """Forget a pending decision."""
        del self.pending[key]
        self.finished.discard(key)
        return self.circumstances.pop(key, ORDINARY)

    def due_before(self, moment: float) -> list[tuple[int, Held]]:
        due = []
        for entry in self.held.items():
            if entry[1].due >= moment:
                break
            due.append(entry)
        return due

    def end_wait(self, key: int) -> None:
        del self.held[key]
        self._closed_id = key
        if key in self.pending:
            self._give_up(key)

    def expire_oldest(self) -> None:
        """The ids are listed, since a dict is slow to find its first key after deletions."""
        while len(self.pending) > self.max_pending:
            self._oldest = self._oldest or list(reversed(self.pending))
            if (key := self._oldest.pop()) in self.pending:
                self._give_up(key)

    def state(self) -> SavedDecisions:
        known = self.pending | self.overdue | {key: held.arm for key, held in self.held.items()}
        return SavedDecisions(
            last_id=self.last_id,
            closed_id=self._closed_id,
            skipped=list(self._skipped),
            pending=[
                _saved(key, arm, self.circumstances.get(key, ORDINARY))
                for key, arm in self.pending.items()
            ],
            finished=sorted(self.finished),
            overdue=[_saved(key, arm, ORDINARY) for key, arm in self.overdue.items()],
            held=[
                SavedHeld(key, h.arm.group, h.arm.name, h.due, h.reward, h.kind, h.attention)
                for key, h in self.held.items()
            ],
            departed=sorted(key for key, arm in known.items() if arm.is_retired),
        )

    def restore(self, saved: SavedDecisions, roster: Roster) -> None:
        departed = set(saved["departed"])

        def arm_of(entry: SavedDecision | SavedHeld) -> Arm:
            if entry.id not in departed:
                return roster.groups[entry.group][entry.arm]
            gone = Arm(roster.numbers[entry.group], entry.group, entry.arm)
            gone.is_retired = True
            return gone

        self.last_id, self._closed_id = saved["last_id"], saved["closed_id"]
        self._skipped, self.finished = list(saved["skipped"]), set(saved["finished"])
        for entry in (SavedDecision(*row) for row in saved["pending"]):
            earned = tuple((roster.groups[entry.group][name], p) for name, p in entry.earned)
            own = Circumstances(
                entry.was_owed, entry.kind, entry.attention, tuple(entry.away), earned
            )
            self.pending[entry.id] = arm_of(entry)
            if own != ORDINARY:
                self.circumstances[entry.id] = own
        for entry in (SavedDecision(*row) for row in saved["overdue"]):
            self.overdue[entry.id] = arm_of(entry)
        for held in (SavedHeld(*row) for row in saved["held"]):
            self.held[held.id] = Held(
                arm_of(held), held.due, held.reward, held.kind, held.attention
            )

    def _give_up(self, key: int) -> None:
        """Its reward is no longer awaited. A capacity is never freed without being told."""
        arm, was_open = self.pending[key], key not in self.finished
        self.drop(key)
        if was_open and self.counts_open and not arm.is_retired:
            rows = self._columns.schedule.arms
            if rows["capacity"][arm.place] < NEVER:
                self.overdue[key] = arm
            else:
                rows["open"][arm.place] -= 1


def _saved(key: int, arm: Arm, own: Circumstances) -> SavedDecision:
    earned = tuple((other.name, chance) for other, chance in own.earned if not other.is_retired)
    return SavedDecision(
        key, arm.group, arm.name, own.was_owed, own.kind, own.attention, own.away, earned
    )
