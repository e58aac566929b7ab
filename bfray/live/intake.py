"""When a reward is taken in, and how it fades: `wait` and `half_life`."""

from collections import OrderedDict
from typing import Any

from bfray.bandit.learning import forgetting
from bfray.live.options import Options, Span
from bfray.live.roster import Arm, Roster

_RESCALE_AFTER = 256  # half-lives
_FAINTEST = 1e-100  # a count is not forgotten down to 0, which would mean untried


class Intake:
    """Instead of fading every arm's record, it gives each new reward a greater weight."""

    def __init__(self, options: Options, roster: Roster) -> None:
        self.half_life, self.wait, self._roster = options.half_life, options.wait, roster
        self.age = 0.0  # in the half-life's unit
        self.origin: float | None = None  # the age at which a reward weighed 1
        self.held: OrderedDict[int, list[Any]] = OrderedDict()  # by id: arm, when due, reward
        self.closed_id = 0  # the wait is over for decisions up to this one

    def worth(self) -> float:
        """What one unit of an arm's `count` counts now."""
        if not self.half_life or self.origin is None:
            return 1.0
        return max(forgetting(self.age - self.origin, self.half_life.length)[0], _FAINTEST)

    def hold(self, key: int, arm: Arm, t: int, now: float) -> None:
        """From round `t`, which has just been decided. It is a 0 unless its reward comes."""
        if self.wait:
            self.held[key] = [arm, _moment(self.wait, t, now) + self.wait.length, 0.0]

    def take(self, key: int, arm: Arm, reward: float) -> None:
        if self.wait:
            self.held[key][2] = reward
        else:
            self._add(arm, reward)

    def advance(self, t: int, now: float, is_new_round: bool) -> list[int]:
        """Move on to `t` rounds played; return the decisions whose wait has ended."""
        ended = []
        half_life, wait = self.half_life, self.wait
        # A reward may come right up to the end of its wait.
        limit = now if wait and wait.is_time else t + is_new_round
        while wait and self.held and next(iter(self.held.values()))[1] < limit:
            self.closed_id, (arm, due, reward) = self.held.popitem(last=False)
            ended.append(self.closed_id)
            if half_life:
                self._grow_old(half_life, _moment(half_life, t, due if wait.is_time else now))
            self._add(arm, reward)
        if half_life:
            self._grow_old(half_life, _moment(half_life, t, now))
        return ended

    def _add(self, arm: Arm, reward: float) -> None:
        weight = 1 / self.worth()
        arm.count += weight
        arm.total += weight * reward

    def _grow_old(self, half_life: Span, age: float) -> None:
        if self.origin is None:
            self.origin = self.age = age
        self.age = max(self.age, age)
        if self.age - self.origin > _RESCALE_AFTER * half_life.length:
            kept, self.origin = self.worth(), self.age
            for arm in self._roster.arms():
                if arm.count > _FAINTEST:
                    arm.count, arm.total = arm.count * kept, arm.total * kept


def _moment(span: Span, t: int, now: float) -> float:
    return now if span.is_time else t
