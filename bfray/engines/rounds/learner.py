"""A policy's arrays, set up from its settings."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from bfray.bandit.merits import Merit, MeritFamily
from bfray.bandit.random import Stream, first_word
from bfray.bandit.shares import common_denominator
from bfray.common.limits import FAR, NEVER
from bfray.engines.compiled.merit import point_at_merit, raise_merit_failure
from bfray.engines.compiled.records import Rows
from bfray.engines.functions import merit_of
from bfray.engines.rounds.kernel import state
from bfray.engines.rounds.kernel.by_index import NODE
from bfray.engines.rounds.kernel.estimates import EstimateKind
from bfray.engines.rounds.kernel.policy import Allocation
from bfray.engines.settings import ROUND_POLICIES, Settings
from bfray.plugins.merit import UserMerit

# Past these, merits underflow unless they are rescaled every round.
_STEEPEST_LAZY_MERIT = {MeritFamily.AFFINE: math.inf, MeritFamily.EXP: 300, MeritFamily.POWER: 25}
_CACHE_LINE = 64
_NO_PERIOD = 1e30  # of a group with no floor


def _on_cache_lines(count: int, record: np.dtype[np.void]) -> Rows:
    """Zeros, placed so that the fields which a round reads share one line."""
    size = count * record.itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(record)


class Learner:
    """The state of one policy over groups of the given sizes, before its first round.

    `user_floors` says whether a user's policy has opted into floors.
    """

    def __init__(
        self, settings: Settings, sizes: Sequence[int], seed: int, user_floors: bool = False
    ) -> None:
        recipe = ROUND_POLICIES.get(settings.policy)
        self.has_floors = recipe.floors if recipe else user_floors
        seen_sizes = np.array(sizes if self.has_floors else [sum(sizes)])
        by_index = recipe is not None and recipe.one_arm
        self.merit = merit_of(settings)
        self.policy: Rows = np.zeros(1, state.POLICY)
        self.groups: Rows = np.zeros(len(seen_sizes), state.GROUP)
        self.arms: Rows = _on_cache_lines(sum(sizes), state.ARM)
        self.nodes: Rows = _on_cache_lines(2 * sum(sizes) if by_index else 0, NODE)

        policy = self.policy[0]
        policy["stream"] = first_word(seed, Stream.POLICY)
        policy["unopened"] = len(seen_sizes)
        policy["rival"] = FAR
        policy["redraw_at"] = NEVER
        policy["scale"] = 2
        self.groups["size"] = seen_sizes
        self.groups["start"] = np.cumsum(seen_sizes) - seen_sizes
        self._set_floors(settings.beta, max(sizes))
        self.point_at_merit()
        if recipe is None:
            policy["allocation"] = Allocation.BY_USER
        elif by_index:
            policy["allocation"] = Allocation.BY_INDEX
        else:
            self._set_estimate(settings)

    def arrays(self) -> dict[str, Rows]:
        """In the order that the kernel takes them."""
        return {
            "policy": self.policy,
            "groups": self.groups,
            "arms": self.arms,
            "nodes": self.nodes,
        }

    def point_at_merit(self) -> None:
        point_at_merit(self.policy[0], self.merit)

    def raise_merit_failure(self) -> None:
        raise_merit_failure(self.policy[0], self.merit)

    def _set_floors(self, beta: Sequence[Fraction], largest_size: int) -> None:
        policy = self.policy[0]
        policy["has_floors"] = self.has_floors
        if not self.has_floors:
            return
        denominator = policy["denominator"] = common_denominator(tuple(beta))
        policy["by_deadline"] = max(beta) * len(beta) > 1
        policy["opening_rounds"] = 0 if policy["by_deadline"] else len(beta) * largest_size
        self.groups["numerator"] = [int(share * denominator) for share in beta]
        self.groups["period"] = [
            float(1 / share) * (1 - 1e-15) if share else _NO_PERIOD for share in beta
        ]

    def _set_estimate(self, settings: Settings) -> None:
        policy = self.policy[0]
        merit = self.merit
        low, high = settings.mean_range or (0.0, 1.0)
        policy["allocation"] = Allocation.BY_MERIT
        policy["refresh"] = settings.refresh
        policy["mean_low"] = low
        policy["mean_high"] = high
        self.groups["pivot"] = high
        if settings.delta is None:
            policy["estimate"] = EstimateKind.POSTERIOR
            policy["redraw_at"] = 0
            return
        policy["estimate"] = EstimateKind.KL if settings.confidence == "kl" else EstimateKind.RADIUS
        policy["exact"] = settings.optimism == "exact"
        policy["fixed_count"] = 0 if self.has_floors else settings.horizon
        policy["lazy"] = (
            policy["estimate"] == EstimateKind.RADIUS
            and not policy["exact"]
            and settings.refresh == 0
            and isinstance(merit, Merit)
            and merit.parameter <= _STEEPEST_LAZY_MERIT[MeritFamily(merit.family)]
        )
        # The authors' notebook divides by δ outside the logarithm, and the paper inside it.
        is_outside = settings.confidence == "authors"
        self.groups["scale"] = 2 / settings.delta if is_outside else 2
        inside = 0 if is_outside else -math.log(settings.delta)
        self.groups["offset"] = [
            math.log(4 * size) + inside for size in self.groups["size"].tolist()
        ]
        if policy["exact"] and isinstance(merit, UserMerit):
            merit.check_fits_exact_optimism(low, high)
