"""The arms' records as they stood when the batch began, in the arrays that a policy takes."""

from typing import Any, NamedTuple

import numpy as np

from bfray.bandit.merits import Integers
from bfray.bandit.policies import POLICIES
from bfray.engines.settings import Settings
from bfray.live.roster import Arm, Offer, Roster, carried_over, column, seat

_FOLD_FROM = 256  # arms


class Shown(NamedTuple):
    arms: list[Arm]  # that the plan is to cover
    places: Integers  # theirs in the columns
    columns: tuple[Any, ...]  # the first five fields of `Seen`
    starts: Integers


class View:
    def __init__(self, roster: Roster, settings: Settings) -> None:
        self._roster = roster
        # A confidence radius depends on how many arms there are, and a user's function may too.
        recipe = POLICIES.get(settings.policy)
        self._may_fold = recipe is not None and "confidence" not in recipe.parameters
        seat(roster.arms())
        self._records = np.zeros((3, roster.size))  # counts, totals and pulls
        self._sums: Any = None  # of the records, for each group
        self.is_stale = True  # the roster has changed
        self._refresh()

    def learn(self, worth: float) -> None:
        self._refresh()
        records = np.array([column(self._arms, field) for field in ("count", "total", "selected")])
        records[:2] *= worth
        self._records, self._sums = records, None

    def least_count(self) -> float:
        return float(self._records[0].min(where=self._is_active, initial=self._records[0].max()))

    def of(self, offer: Offer | None) -> Shown:
        self._refresh()
        if offer is None:
            columns = (*self._records, self._group, self._is_active)
            return Shown(self._arms, np.arange(len(self._arms)), columns, self._starts)
        places = np.sort(column(offer, "place", int))
        arms = [self._arms[place] for place in places.tolist()]
        if self._may_fold and len(self._arms) >= _FOLD_FROM:
            return self._folded(arms, places)
        present = np.zeros(len(self._arms), bool)
        present[places] = True
        return Shown(arms, places, (*self._records, self._group, present), self._starts)

    def state(self) -> list[list[float]]:
        self._refresh()
        return list(self._records.tolist())

    def restore(self, state: list[list[float]]) -> None:
        self._records, self._sums = np.array(state, float), None

    def _folded(self, arms: list[Arm], places: Integers) -> Shown:
        """Each group's other arms as one absent arm, so that the cost follows the offer."""
        if self._sums is None:
            self._sums = np.add.reduceat(self._records, self._starts[:-1], axis=1)
        groups = np.arange(len(self._starts))
        starts = places.searchsorted(self._starts) + groups
        spots = np.arange(len(places)) + self._group[places]
        records, present = np.zeros((3, starts[-1])), np.zeros(starts[-1], bool)
        records[:, spots], present[spots] = self._records[:, places], True
        rest = self._sums - np.add.reduceat(records, starts[:-1], axis=1)
        records[:, starts[1:] - 1] = np.maximum(rest, 0)
        return Shown(arms, spots, (*records, groups[:-1].repeat(np.diff(starts)), present), starts)

    def _refresh(self) -> None:
        if self.is_stale:
            arms, sizes = self._roster.arms(), self._roster.sizes()
            self._records = carried_over(self._records, arms)
            seat(arms)
            self._arms, self._is_active = arms, ~column(arms, "paused", bool)
            self._group, self._starts = np.arange(len(sizes)).repeat(sizes), np.cumsum([0, *sizes])
            self._sums = None
            self.is_stale = False
