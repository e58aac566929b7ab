"""Any policy function, live. Its answer is a *plan*, from which rounds are drawn for a while."""

from bisect import bisect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from bfray.bandit.environments import POLICY_STREAM, seed_sequence
from bfray.bandit.learning import batch_length, read_batch
from bfray.bandit.merits import Floats
from bfray.bandit.seen import Seen
from bfray.engines.functions import PolicyFunction, read_only
from bfray.engines.rounds.learner import merit_of
from bfray.live.compiled_policy import CompiledPolicy
from bfray.live.intake import Intake
from bfray.live.options import Options
from bfray.live.roster import Arm, Offer, Roster
from bfray.live.turns import Turns
from bfray.live.view import View

_GROWTH = 0.05  # of the least known arm's rewards, in a batch that the user did not set
_ARMS_PER_PATCH = 64  # a plan over n arms takes n / 64 newcomers before it is made anew
_OTHER_PATCH = 16  # newcomers that any other change counts as
_SAVED = "ends", "learned_age", "joined", "patches_left", "averages"

_Shares = tuple[list[Arm], list[float], list[float]]  # a group's arms, weights and running sums


class PlanEngine:
    """The policy learns between batches. It is asked again whenever other arms are present."""

    def __init__(
        self, options: Options, roster: Roster, intake: Intake, selected: Sequence[int]
    ) -> None:
        settings = options.settings
        self._roster, self._intake, self._merit = roster, intake, merit_of(settings)
        self._is_users = settings.policy_code is not None
        self._function = (PolicyFunction if self._is_users else CompiledPolicy)(
            settings, self._merit
        )
        self._batch = read_batch(settings.batch) if settings.batch else None
        self._rng = np.random.default_rng(seed_sequence(options.seed, POLICY_STREAM))
        self._turns = Turns(settings, options.seed, selected)
        self._queue = self._turns.queue
        self._view = View(roster, settings)
        self._shares: list[_Shares] = []  # empty if there is no plan
        self._free = np.zeros(len(selected))
        self._offer: Offer | None = None  # that the plan is for
        self.ends = 0  # the batch does, after this many rounds
        self.learned_age = 0.0  # the intake's, when it began
        self.joined = 0  # the round after which the newest arm did
        self.patches_left = 0
        self.averages: list[float] = []  # of each group's weights

    def decide(self, t: int, offer: Offer | None) -> tuple[Arm, float]:
        if not self._queue or offer is not self._offer:
            self._prepare(t, offer)
            self._turns.deal(self.ends - t)
        g, luck = self._queue.pop()
        arms, weights, sums = self._shares[g]
        total = sums[-1]
        i = bisect(sums, luck * total)
        return arms[i], weights[i] / total

    def follow(self, t: int, arm: Arm, away: list[int], was_offer: bool) -> None:
        """Take another process's decision as its own."""
        if not was_offer and (not self._queue or self._offer is not None):
            with suppress(Exception):  # a user's function that fails here must not block the file
                self._prepare(t, None)
                self._turns.deal(self.ends - t)
        if was_offer or not self._shares:  # an offer is not stored, so there is no plan to keep up
            self._drop_plan()
            if t >= self.ends:
                self._learn(t)
            is_present = np.ones(len(self._free), bool)
            is_present[away] = False
            self._turns.set_present(is_present)
        self._turns.give(arm.g)

    def notice_time(self) -> None:
        """Where rounds are few, a batch that the user did not set also ends as rewards fade."""
        half_life, age = self._intake.half_life, self._intake.age
        is_timed = half_life and half_life.is_time and not self._batch
        if half_life and is_timed and age - self.learned_age > _GROWTH * half_life.length:
            self._drop_plan()
            self.ends = 0

    def change(self, t: int, arms: list[Arm], are_new: bool) -> None:
        """These have joined, retired, paused or resumed."""
        self._view.is_stale = True
        self.patches_left -= len(arms) * (1 if are_new else _OTHER_PATCH)
        if self.patches_left < 0 or self._offer is not None:
            self._drop_plan()
        for arm in arms:
            if self._shares and not self._patch(arm, are_new):
                self._drop_plan()
        if are_new:
            self.joined = t
            self.ends = min(self.ends, t + self._length(t, 0.0))

    def state(self) -> dict[str, Any]:
        plan = [
            [[a.name, w] for a, w in zip(arms, weights, strict=True) if not a.retired]
            for arms, weights, _ in self._shares
        ]
        return {key: getattr(self, key) for key in _SAVED} | {
            "turns": self._turns.state(),
            "rng": self._rng.bit_generator.state,
            "seen": self._view.state(),
            "shares": plan,
            "free": self._free.tolist(),
            "is_for_offer": self._offer is not None,
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        vars(self).update({key: state[key] for key in _SAVED})
        self._turns.restore(state["turns"])
        self._rng.bit_generator.state = state["rng"]
        self._view.restore(state["seen"])
        if state["shares"]:
            plan = zip(self._roster.groups.values(), state["shares"], strict=True)
            shares = [([arms[a] for a, _ in own], [w for _, w in own]) for arms, own in plan]
            self._adopt(shares, np.array(state["free"], float))
            self._turns.set_present(np.array([any(weights) for _, weights in shares]))
            if state["is_for_offer"]:
                self._offer = frozenset(arm for arms, _ in shares for arm in arms)

    def _prepare(self, t: int, offer: Offer | None) -> None:
        if t >= self.ends or offer != self._offer:
            self._drop_plan()
        if not self._shares:
            if t >= self.ends or (not self._batch and offer is None):
                self._learn(t)
            self._plan(t, offer)

    def _drop_plan(self) -> None:
        self._turns.settle()
        self._shares, self._offer = [], None

    def _learn(self, t: int) -> None:
        self._view.learn(self._intake.worth())
        self.ends = t + self._length(t, self._view.least_count())
        self.learned_age = self._intake.age

    def _length(self, t: int, least_count: float) -> int:
        """Both rules are short while an arm is new, however old the allocator is."""
        arms = self._roster.size
        if self._batch:
            return batch_length(*self._batch, arms, t - self.joined)
        return min(arms, 64 + arms // 2) + int(_GROWTH * arms * least_count)

    def _plan(self, t: int, offer: Offer | None) -> None:
        arms, places, columns, starts = self._view.of(offer)
        present, firsts = columns[-1], starts[:-1]
        sizes = np.add.reduceat(present, firsts, dtype=np.int64)
        is_present = sizes > 0
        self._turns.set_present(is_present)
        owed = self._turns.owed_in(self.ends - t)
        free = self.ends - t - int(owed.sum())
        if self._is_users:
            *of_arms, owed, starts = map(read_only, (*columns, owed, starts))
            columns = tuple(of_arms)
        seen = Seen._make((*columns, t, self._rng, owed, free, starts, self._merit))
        choice = self._function(seen)
        # The floors hold whatever the function says, so a group without weights is shared equally.
        weights = choice.weights * present
        tops = np.maximum.reduceat(weights, firsts).take(seen.group)
        weights = np.divide(weights, tops, out=present * 1.0, where=tops > 0)
        self.averages = (np.add.reduceat(weights, firsts) / np.maximum(sizes, 1)).tolist()
        listed = weights[places].tolist()
        bounds = pairwise(places.searchsorted(starts).tolist())
        for_free = choice.free * is_present
        self._adopt(
            [(arms[first:end], listed[first:end]) for first, end in bounds],
            for_free / for_free.max() if for_free.any() else is_present.astype(float),
        )
        self._offer, self.patches_left = offer, self._roster.size // _ARMS_PER_PATCH

    def _adopt(self, shares: list[tuple[list[Arm], list[float]]], free: Floats) -> None:
        self._turns.share_free_rounds(free)
        self._shares = [(arms, weights, list(accumulate(weights))) for arms, weights in shares]
        self._free = free

    def _patch(self, arm: Arm, is_new: bool) -> bool:
        """One that comes is average for its group until the next plan. False if that won't do."""
        arms, weights, sums = self._shares[arm.g]
        if not sums[-1]:
            return False
        average = self.averages[arm.g]
        if is_new:
            arms.append(arm)
            weights.append(average)
            sums.append(sums[-1] + average)
        else:
            weights[arms.index(arm)] = 0.0 if arm.paused or arm.retired else average
            sums[:] = accumulate(weights)
        return sums[-1] > 0
