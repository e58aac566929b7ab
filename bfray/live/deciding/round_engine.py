"""The simulation's kernel, driven one decision or reward at a time."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bfray.bandit.seen import ArmRow
from bfray.common.limits import NEVER
from bfray.engines.compiled.compiler import compiled_for
from bfray.engines.rounds.kernel import entry
from bfray.engines.rounds.kernel.state import stored_name
from bfray.engines.rounds.learner import Learner
from bfray.engines.settings import SEMANTICS_VERSION
from bfray.live.deciding.arrays import ArmArrays
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import Roster, RosterArm
from bfray.live.deciding.saved import SavedKernel

_REBUILD = -1  # In place of an arm, this makes the kernel rebuild a group's caches.
_FIRST_GUESS = 0.5
_ARMS_PER_ROUND = 32  # an estimate of n arms is held for n / 32 rounds, to bound its cost


class RoundEngine:
    """Arms go by `place`, group after group.

    An arm that has been chosen and has no reward yet would look untried, and take every round.
    So it gets *stand-ins*, the mean and the count of an average arm of its group, and its first
    real reward replaces them. With prompt rewards there are never any.

    An estimate is held for the share `refresh` of the past. After an arm joins, the past counts
    from then, or else the guess from its first reward would be held for ages.
    """

    def __init__(
        self, options: AllocatorOptions, roster: Roster, arrays: ArmArrays, selected: list[int]
    ) -> None:
        self._settings = settings = options.settings
        self._roster = roster
        self._arrays = arrays
        self._selected = selected
        self._has_users_merit = settings.merit_code is not None
        self._stood_in: set[int] = set()
        self._just_tried: int | None = None  # due a stand-in, unless its reward comes first
        self._joined: int | None = None  # the round after which the newest arm did
        self._pace_at = NEVER
        self._build(options.seed)

    def decide(self, t: int) -> tuple[RosterArm, float]:
        if t >= self._pace_at:
            self._pace(t)
        if self._just_tried is not None:
            self._stand_in(self._just_tried)
        arm, probability = self._decide()
        if self._has_users_merit:
            self._learner.raise_merit_failure()
        if arm in self._stood_in or not self._pull_cells[arm]:
            self._just_tried = arm
        return self._arms[arm], probability

    def write_ledger(self) -> None:
        """The kernel keeps floors of its own, so the scheduler's are filled in only when needed."""
        ledger = self._arrays.schedule.ledger
        rounds = sum(self._selected)
        ledger["pulls"] = self._selected
        ledger["credited"] = self._selected
        shares = zip(ledger["numerator"].tolist(), ledger["denominator"].tolist(), strict=True)
        due = [divmod(top * rounds, bottom) for top, bottom in shares]
        ledger["floor"], ledger["remainder"] = zip(*due, strict=True)

    def observe(self, t: int, arm: int, reward: float) -> None:
        if arm == self._just_tried:
            self._just_tried = None
        if arm in self._stood_in:
            self._stood_in.remove(arm)
            if self._joined is not None:  # Only now is there anything to learn of a newcomer.
                self._joined = t
                self._pace(t)
            self._replace_count(arm, 1, reward)
        else:
            self._observe(self._seen_group[arm], arm, reward)

    def change(self, t: int, are_new: bool) -> None:
        """Follow arms that have joined or retired."""
        old = self._arms
        position = self._position()
        counts = np.zeros((2, len(self._arrays.arms)))
        counts[:, : len(old)] = self._pulls, self._totals
        counts = counts[:, self._arrays.places()]
        self._arrays.put_in_order()
        self._build(0)
        self._stood_in = {old[a].place for a in self._stood_in if not old[a].is_retired}
        if (tried := self._just_tried) is not None:
            self._just_tried = None if old[tried].is_retired else old[tried].place
        self._joined = t if are_new else self._joined
        self._resume(counts, position)

    def start_from_log(self) -> None:
        """Take in past rewards. Only the arms that have none need opening rounds."""
        counts = self._arrays.rewards[0, [ArmRow.COUNT, ArmRow.TOTAL]]
        position = self._position()
        untried = np.add.reduceat((counts[0] == 0).astype(int), self._starts[:-1])
        position["opening_rounds"] = min(position["opening_rounds"], len(untried) * untried.max())
        position["logged_rounds"] = int(counts[0].sum())
        self._joined = 0 if counts[0].min() < counts[0].mean() / 100 else None
        self._resume(counts, position)

    def state(self) -> SavedKernel:
        caches = {
            name: {field: array[field].tolist() for field in array.dtype.names}
            for name, array in self._learner.arrays().items()
        }
        return SavedKernel(
            counts=list(zip(self._pulls.tolist(), self._totals.tolist(), strict=True)),
            position=self._position(),
            stood_in=sorted(self._stood_in),
            just_tried=self._just_tried,
            newcomer=(self._joined, self._pace_at),
            caches={"semantics_version": SEMANTICS_VERSION, **caches},
        )

    def restore(self, saved: SavedKernel) -> None:
        """The caches of another version of the kernel are left as rebuilt from the counts."""
        self._joined = saved["newcomer"][0]
        caches = saved["caches"]
        self._resume(np.array(saved["counts"]).T, saved["position"])
        self._stood_in = set(saved["stood_in"])
        self._just_tried = saved["just_tried"]
        self._pace_at = saved["newcomer"][1]
        if caches["semantics_version"] == SEMANTICS_VERSION:
            for name, array in self._learner.arrays().items():
                for field in array.dtype.names:
                    array[field] = caches[name][stored_name(field, caches[name])]
            self._learner.point_at_merit()

    def _build(self, seed: int) -> None:
        sizes = self._roster.sizes()
        self._arms = self._roster.arms()
        self._learner = learner = Learner(self._settings, sizes, seed)
        kernel_arrays = tuple(learner.arrays().values())
        self._starts = np.cumsum([0, *sizes])
        seen_sizes = learner.groups["size"]
        self._seen_group: list[int] = np.repeat(np.arange(len(seen_sizes)), seen_sizes).tolist()
        self._pulls = learner.arms["pulls"]
        self._totals = learner.arms["total"]
        self._pull_cells: Any = self._pulls.data  # Python reads one number faster from this.
        decide = compiled_for(entry.decide, *kernel_arrays, self._starts)
        observe = compiled_for(entry.observe, *kernel_arrays, 0, 0, 0.0)
        self._decide = partial(decide, *kernel_arrays, self._starts)
        self._observe = partial(observe, *kernel_arrays)

    def _position(self) -> dict[str, int]:
        """Return what the caches are rebuilt from, besides the counts and the selections."""
        names = ("round", "stream", "opening_rounds", "logged_rounds")
        return {name: int(self._learner.policy[0][name]) for name in names}

    def _resume(self, counts: Any, position: Mapping[str, int]) -> None:
        """Bring a new learner to where another stood."""
        learner = self._learner
        selected = self._selected
        for name, value in position.items():
            learner.policy[0][name] = value
        self._pulls[:], self._totals[:] = counts
        learner.groups["selected"] = selected if learner.has_floors else sum(selected)
        learner.groups["observed"] = np.add.reduceat(self._pulls, learner.groups["start"].tolist())
        self._pace(position["round"])
        for g in range(len(learner.groups)):
            self._observe(g, _REBUILD, 0.0)

    def _pace(self, t: int) -> None:
        """Scale the kernel's `refresh` to the newest arm's age."""
        refresh = self._settings.refresh
        policy = self._learner.policy[0]
        if refresh and self._joined is not None:
            age = t - self._joined
            past = t + int(policy["logged_rounds"])
            rounds_held = max(refresh * age, len(self._arms) / _ARMS_PER_ROUND)
            policy["refresh"] = min(refresh, rounds_held / max(past, 1))
            if policy["redraw_at"] < NEVER:
                policy["redraw_at"] = min(policy["redraw_at"], t + math.ceil(rounds_held))
            self._pace_at = t + 16 + age // 2

    def _stand_in(self, arm: int) -> None:
        own = int(self._starts.searchsorted(arm, side="right"))
        peers = slice(self._starts[own - 1], self._starts[own])
        is_known = self._pulls[peers] > 0
        pulls = self._pulls[peers][is_known]
        totals = self._totals[peers][is_known]
        guess = (totals / pulls).mean() if len(pulls) else _FIRST_GUESS
        if arm in self._stood_in:
            self._observe(self._seen_group[arm], arm, guess)
        else:
            count = math.ceil(pulls.mean()) if len(pulls) else 1
            self._replace_count(arm, count, count * guess)
        self._stood_in.add(arm)
        self._just_tried = None

    def _replace_count(self, arm: int, pulls: int, total: float) -> None:
        g = self._seen_group[arm]
        group = self._learner.groups[g]
        group["observed"] += pulls - self._pulls[arm]
        group["expansion_end"] = 0  # The cached width assumes a count that never falls.
        self._pulls[arm] = pulls
        self._totals[arm] = total
        self._observe(g, _REBUILD, 0.0)
