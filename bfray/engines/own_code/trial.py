"""A user's functions at the start of a run, without the engine, which may not be compiled yet."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.merits import policy_of
from bfray.bandit.seen import ArmRow
from bfray.engines.batches.building import new_state, run_state_of
from bfray.engines.functions import PolicyFunction, merit_of, read_only
from bfray.engines.own_code.compiling import address_policy, address_world
from bfray.engines.own_code.metrics import MetricFunctions
from bfray.engines.own_code.world import WorldFunction
from bfray.engines.settings import Settings
from bfray.plugins.code import UserCode


class Trial:
    def __init__(
        self, environment: Environment, settings: Settings, metrics: Sequence[UserCode]
    ) -> None:
        self._environment = environment
        self._settings = settings
        self._metrics = metrics
        self._merit = merit_of(settings)
        self._state = new_state(
            environment, replace(settings, batch=settings.batch or "1"), self._merit, 0
        )
        self._rng = np.random.default_rng(0)

    def compile(self) -> None:
        """Compile those that are marked so, and call none."""
        if (world := self._world()) and world.own.is_compiled and self._environment.means_every:
            address_world(self._state.changes, world)
        if (policy := self._policy()) and policy.own and policy.own.is_compiled:
            address_policy(self._state.request, policy.own, self._rng)
        self._metric_functions(plain=False)

    def call(self) -> None:
        """Call each once, in Python, as the first round would."""
        state = self._state
        features = None
        known = state.request.known
        means = state.world.means
        if world := self._world():
            world.answer(0)
            means[:] = world.means
            known.present[:] = state.world.present[:] = world.present
            features = world.features
        if (policy := self._policy()) and known.present.any():
            seen = policy.seen(read_only(known), 0, self._rng, 1)._replace(features=features)
            policy.check(seen, policy.ask(seen))
        for arms in self._environment.slices:
            state.score.fair_shares[arms] = policy_of(self._merit(means[arms]))
        known.records[ArmRow.PULLS, 0] = state.score.earned[0] = 1.0
        self._metric_functions(plain=True).take(1)

    def _world(self) -> WorldFunction | None:
        if not self._environment.means_code:
            return None
        return WorldFunction(self._environment, 0, self._state)

    def _policy(self) -> PolicyFunction | None:
        code = self._settings.policy_code
        sizes = self._environment.sizes
        if not code or not code.is_function:
            return None
        return PolicyFunction(self._settings, self._merit, None, sum(sizes), len(sizes))

    def _metric_functions(self, plain: bool) -> MetricFunctions:
        return MetricFunctions(
            self._metrics, self._settings.horizon, run_state_of(self._state, None), plain
        )
