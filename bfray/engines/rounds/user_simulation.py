"""A run of a user's policy: its choices in Python, scored by the same kernel as ours."""

import copy
import logging
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.protocol import Policy, Problem
from bfray.bandit.random import Stream, seed_sequence
from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.common.numbers import shown
from bfray.engines.compiled.records import Rows
from bfray.engines.functions import merit_of
from bfray.engines.rounds.kernel import entry
from bfray.engines.rounds.kernel.floors import FREE
from bfray.engines.rounds.simulation import Simulation
from bfray.engines.settings import Settings
from bfray.plugins.attributes import UnsavableError, restore_attributes, save_attributes
from bfray.plugins.code import UserCode

log = logging.getLogger("bfray.plugins")  # a worker passes these on to the driver


class UserSimulation(Simulation):
    def __init__(
        self,
        environment: Environment,
        settings: Settings,
        seed: int,
        code: UserCode,
        metrics: Sequence[UserCode] = (),
    ) -> None:
        merit = merit_of(settings)
        self.problem = Problem(
            groups=tuple(range(arms.start, arms.stop) for arms in environment.slices),
            n_arms=sum(environment.sizes),
            horizon=settings.horizon,
            beta=settings.beta,
            merit=lambda means: merit(np.asarray(means, dtype=np.float64)),
            rng=np.random.default_rng(seed_sequence(seed, Stream.POLICY)),
        )
        self.policy: Policy = code.load()(self.problem, **copy.deepcopy(dict(code.params)))
        floors = getattr(self.policy, "floors", False)  # which may be the policy's own data
        opts_in = isinstance(floors, int | np.bool_) and bool(floors)
        super().__init__(environment, settings, seed, opts_in, metrics)
        self._fair_shares: Floats = self.truths["fair_share"].copy()
        self._can_save = True

    def checkpoint(self) -> dict[str, Rows] | None:
        if self._can_save:
            try:
                return (super().checkpoint() or {}) | save_attributes(self.policy, self.problem)
            except UnsavableError as error:
                self._can_save = False
                log.warning(
                    "%s holds %s, which cannot be saved, so its interrupted runs start again. "
                    "Keep its state in arrays, numbers, lists and dicts.",
                    self.settings.policy,
                    error,
                )
        return None

    def restore(self, saved: Mapping[str, Rows]) -> None:
        super().restore(saved)
        restore_attributes(self.policy, self.problem, saved)

    def _play(self, until: int, trace: Floats) -> None:
        learner = self.learner
        every_arm = range(self.problem.n_arms)
        arrays = (learner.policy, learner.groups, learner.arms, *self._world_arrays())
        owed = entry.peek_owed(learner.policy, learner.groups)
        for row, t in enumerate(range(self.round + 1, until + 1)):
            arms = every_arm if owed == FREE else self.problem.groups[owed]
            arm, distance = self._resolve(self.policy.select(t, arms), t, arms)
            reward, owed = entry.play_users_arm(*arrays, arm, distance)
            self.policy.update(arm, reward)
            if len(trace):
                trace[row] = arm, reward

    def _resolve(self, choice: object, t: int, arms: range) -> tuple[int, float]:
        """The arm to pull, and the distance of the policy given its group from the fair one."""
        if isinstance(choice, Integral) and not isinstance(choice, bool):
            if int(choice) not in arms:
                raise self._invalid(choice, t, arms)
            return int(choice), 2 * (1 - self._fair_shares[int(choice)])
        try:
            weights = np.asarray(choice, dtype=np.float64)
        except (TypeError, ValueError):
            raise self._invalid(choice, t, arms) from None
        if weights.shape != (len(arms),) or not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
            raise self._invalid(choice, t, arms)
        ends = weights.cumsum()
        arm = arms[int(ends.searchsorted(self.problem.rng.random() * ends[-1], side="right"))]
        peers = self.environment.slices[self.environment.group_of_arm[arm]]
        given_group = weights[peers.start - arms.start : peers.stop - arms.start]
        return arm, float(np.abs(given_group / given_group.sum() - self._fair_shares[peers]).sum())

    def _invalid(self, choice: object, t: int, arms: range) -> InputError:
        code = getattr(self.policy.select, "__code__", None)
        place = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
        return InputError(
            f"{self.settings.policy}.select{place} returned an invalid arm, {shown(choice)}, in "
            f"round {t}. Return one of `arms` ({arms[0]} to {arms[-1]} in this round), or "
            f"{len(arms)} finite weights that are 0 or more and not all 0"
        )
