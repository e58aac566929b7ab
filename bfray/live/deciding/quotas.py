"""The decisions that count towards their arms' quotas."""

from collections import deque
from collections.abc import Sequence
from heapq import heapify, heappop, heappush

from bfray.live.deciding.roster import RosterArm
from bfray.live.deciding.saved import SavedQuotas, SavedUse

# The round or the time at which a decision stops counting, and the decision's id.
_End = tuple[float, int]


class Quotas:
    """A cancellation turns the rounds back, so a decision that has expired can count again."""

    def __init__(self) -> None:
        self.rounds = 0  # served or not, less those that were cancelled
        self.has_times = False  # whether any arm was given a quota by the clock
        self.counted: dict[int, RosterArm] = {}  # by decision
        self._by_rounds: list[_End] = []  # a heap
        self._by_time: list[_End] = []  # a heap
        # These have left their window of rounds, but cancellations could still bring them back.
        self._expired: deque[tuple[float, int, RosterArm]] = deque()

    @property
    def has_round_windows(self) -> bool:
        return bool(self._by_rounds or self._expired)

    def count_round(self, key: int, arm: RosterArm, now: float) -> None:
        if quota := arm.quota:
            self.counted[key] = arm
            if quota.is_time:
                heappush(self._by_time, (now + quota.window, key))
            else:
                heappush(self._by_rounds, (self.rounds + quota.window, key))
        self.rounds += 1

    def take_back_round(self, key: int) -> list[RosterArm]:
        """Move each later round one earlier. Return the arm of each decision that counts again."""
        self.rounds -= 1
        self.counted.pop(key, None)
        self._by_rounds = [(end - (other > key), other) for end, other in self._by_rounds]
        expired = [(end - (other > key), other, arm) for end, other, arm in self._expired]
        self._expired = deque(use for use in expired if use[0] <= self.rounds and use[1] != key)
        counting_again = []
        for end, other, arm in expired:
            if end > self.rounds and other != key:
                self._by_rounds.append((end, other))
                self.counted[other] = arm
                counting_again.append(arm)
        heapify(self._by_rounds)
        return counting_again

    def next_expired(self, now: float, cancellable: int) -> RosterArm | None:
        """Return the arm of a decision that does not count in the next round, if any is left.

        `cancellable` is the most rounds that could still be taken back.
        """
        while self._by_rounds and self._by_rounds[0][0] <= self.rounds:
            end, key = heappop(self._by_rounds)
            if arm := self.counted.pop(key, None):
                self._expired.append((end, key, arm))
                return arm
        while self._expired and self._expired[0][0] <= self.rounds - cancellable:
            self._expired.popleft()
        while self._by_time and self._by_time[0][0] <= now:
            if arm := self.counted.pop(heappop(self._by_time)[1], None):
                return arm
        return None

    def state(self, arms: Sequence[RosterArm]) -> SavedQuotas:
        saved = SavedQuotas(rounds=self.rounds, has_times=self.has_times, uses=[], expired=[])
        if not self.counted and not self._expired:
            return saved
        places = {arm: place for place, arm in enumerate(arms)}
        for is_time, ends in ((False, self._by_rounds), (True, self._by_time)):
            for end, key in sorted(ends):
                if self.counted.get(key) in places:
                    saved["uses"].append(SavedUse(key, places[self.counted[key]], end, is_time))
        for end, key, arm in self._expired:
            if arm in places:
                saved["expired"].append(SavedUse(key, places[arm], end, False))
        return saved

    def restore(self, saved: SavedQuotas, arms: Sequence[RosterArm]) -> None:
        self.rounds = saved["rounds"]
        self.has_times = saved["has_times"]
        for use in map(SavedUse._make, saved["uses"]):
            heappush(self._by_time if use.is_time else self._by_rounds, (use.ends, use.id))
            self.counted[use.id] = arms[use.place]
        for use in map(SavedUse._make, saved["expired"]):
            self._expired.append((use.ends, use.id, arms[use.place]))
