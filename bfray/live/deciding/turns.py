"""With turns, a group's arms earn credit from each of its rounds. A cancellation returns that.

It must be returned at the rates of that round, which have changed since if the policy has learned
or other arms are free. So each decision refers to a point in a log of its group's rates.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.roster import Roster, RosterArm
from bfray.live.deciding.saved import SavedRateLog


@dataclass(slots=True, eq=False)
class RateLog:
    """It lists a group's arms with their rates, and then each later change to a rate."""

    arms: list[RosterArm]
    rates: list[float]

    def shares_at(self, length: int) -> dict[RosterArm, float]:
        """Return each arm's share of a round that was dealt when the log had this length."""
        rates = dict(zip(self.arms[:length], self.rates, strict=False))
        earning = {arm: rate for arm, rate in rates.items() if rate and not arm.is_retired}
        total = math.fsum(earning.values())
        return {arm: rate / total for arm, rate in earning.items()}

    def state(self) -> SavedRateLog:
        names = [None if arm.is_retired else arm.name for arm in self.arms]
        return SavedRateLog(group=self.arms[0].group, arms=names, rates=list(self.rates))

    @classmethod
    def restored(cls, saved: SavedRateLog, roster: Roster) -> "RateLog":
        present = roster.groups[saved["group"]]
        retired = roster.retired_arm(saved["group"], "")
        arms = [retired if name is None else present[name] for name in saved["arms"]]
        return cls(arms, saved["rates"])


class RateLogs:
    """It keeps a log for each group that has had a round under the present plan."""

    def __init__(self, arrays: ArmArrays, members: Callable[[int], Sequence[RosterArm]]) -> None:
        """`members` gives the arms of a group that the plan covers."""
        self._arrays = arrays
        self._members = members
        self._logs: dict[int, RateLog] = {}
        self._longest: dict[int, int] = {}  # Past this length, a log is begun again.

    def clear(self) -> None:
        """Call this whenever there is a new plan."""
        self._logs.clear()

    def of_group(self, g: int) -> RateLog:
        """Return the log for the round that was just dealt, before its arm is marked as full."""
        log = self._logs.get(g)
        if log is None:
            arms = list(self._members(g))
            chances = self._arrays.chance_cells
            rates = [0.0 if arm.is_full else chances[arm.place] for arm in arms]
            log = self._logs[g] = RateLog(arms, rates)
            self._longest[g] = 2 * len(arms) + 16
        return log

    def note_rate(self, arm: RosterArm) -> None:
        """Call this when one arm's rate has changed under the plan."""
        log = self._logs.get(arm.g)
        if log is None:
            return
        if len(log.arms) < self._longest[arm.g]:
            log.arms.append(arm)
            log.rates.append(self._arrays.rate_cells[arm.place])
        else:
            del self._logs[arm.g]
