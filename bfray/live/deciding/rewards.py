"""Each arm's rewards so far, by kind of work, and how they fade."""

import math

import numpy as np

from bfray.bandit.kinds import sum_over_kinds
from bfray.bandit.seen import REWARD_ROWS, ArmRow
from bfray.common.arrays import Floats
from bfray.common.errors import InputError, located
from bfray.common.limits import MAX_CELLS, MAX_KINDS
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.decisions import DueRewards
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import RosterArm, read_name
from bfray.live.deciding.saved import SavedRewards

_RESCALE_AFTER = 256  # half-lives
_FAINTEST = 1e-100  # A count is not forgotten down to 0, which would mean untried.


class Rewards:
    """Instead of fading every arm's record, it gives each new reward a greater weight."""

    def __init__(self, options: AllocatorOptions, arrays: ArmArrays) -> None:
        self._half_life = options.half_life
        self._arrays = arrays
        self._adjusts = options.settings.adjust is not False
        self._has_slots = options.slots is not None
        self.kinds: dict[str, int] = {}  # Their numbers. Work of no named kind is kind 0.
        self.age = 0.0  # in the half-life's unit
        # The age at which a reward weighed 1. By the clock, that is when it is first read.
        self._origin = None if self._half_life and self._half_life.is_time else 0.0
        self._worth = 1.0  # what a reward of that age counts now

    def check_kind(self, kind: object) -> str:
        with located("kind"):
            name = read_name(kind)
            most = min(MAX_KINDS, MAX_CELLS // len(self._arrays.arms))
            if name not in self.kinds and len(self.kinds) >= most:
                raise InputError(
                    f"{name!r} would be past the limit of {most} kinds of work. Give the rare "
                    'ones a single name, such as "other"'
                )
        return name

    def number_of(self, kind: str) -> int:
        if kind not in self.kinds:
            self.kinds[kind] = len(self.kinds) + 1
            self._arrays.add_kind()
        return self.kinds[kind]

    def add(self, arm: RosterArm, kind: int, attention: float, reward: float) -> None:
        self.add_sums(arm, kind, attention, reward, reward and _square(reward, attention))

    def add_sums(
        self, arm: RosterArm, kind: int, count: float, total: float, square: float
    ) -> None:
        if not arm.is_retired:
            counts, totals, squares = self._arrays.reward_cells[kind]
            place = arm.place
            weight = 1 / self._worth
            counts[place] += weight * count
            if total:
                totals[place] += weight * total
                squares[place] += weight * square

    def decay(self, age: float) -> None:
        """Let all rewards fade until this age, in rounds or seconds."""
        if self._origin is None:
            self._origin = self.age = age
        elif age > self.age and self._half_life:
            self.age = age
            self._worth = _worth(age - self._origin, self._half_life.length)
            if age - self._origin > _RESCALE_AFTER * self._half_life.length:
                rewards = self._arrays.rewards
                rewards *= np.where(rewards[:, ArmRow.COUNT, None] > _FAINTEST, self._worth, 1.0)
                self._origin = age
                self._worth = 1.0

    def by_kind(self) -> Floats:
        """Return the sums of the rewards as they count now, by kind, row and arm."""
        return self._arrays.rewards * self._worth

    def estimate(self, records: Floats, due: DueRewards) -> None:
        """Fill the reward rows of `records`, as if the `due` rewards were in already."""
        by_kind = self.by_kind()
        for _, held in due:
            if not held.arm.is_retired:
                sums = held.attention, held.reward, _square(held.reward, held.attention)
                by_kind[held.kind, :, held.arm.place] += sums
        if self.kinds:
            sum_over_kinds(by_kind, records, self._adjusts)
        else:
            records[:REWARD_ROWS] = by_kind[0]
            if self._has_slots:
                np.maximum(records[ArmRow.COUNT], records[ArmRow.TOTAL], out=records[ArmRow.COUNT])

    def state(self) -> SavedRewards:
        sums = self._arrays.rewards[..., self._arrays.places()].tolist()
        return SavedRewards(kinds=list(self.kinds), sums=sums, age=self.age, origin=self._origin)

    def restore(self, saved: SavedRewards) -> None:
        self.kinds = {kind: number for number, kind in enumerate(saved["kinds"], 1)}
        self._arrays.set_rewards(np.array(saved["sums"], np.float64))
        self.age = saved["age"]
        self._origin = self._origin if saved["origin"] is None else saved["origin"]
        if self._half_life and self._origin is not None:
            self._worth = _worth(self.age - self._origin, self._half_life.length)


def _worth(age: float, half_life: float) -> float:
    return max(math.exp2(-age / half_life), _FAINTEST)


def _square(reward: float, attention: float) -> float:
    """A square counts by its attention just once, as its reward does."""
    return min(reward * reward / attention, reward)
