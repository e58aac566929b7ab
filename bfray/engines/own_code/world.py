"""Calling a user's world function, and saying what is wrong with its answer."""

from typing import Any

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.protocol import Arms, World
from bfray.bandit.random import Stream, seed_sequence
from bfray.bandit.seen import ArmRow
from bfray.common.arrays import Floats
from bfray.common.numbers import shown
from bfray.engines.batches.state import State
from bfray.engines.own_code.function import OwnFunction, read_only
from bfray.plugins.code import UserCode


class WorldFunction:
    """Its answers go into `means`, `present` and `features`."""

    def __init__(self, environment: Environment, seed: int, state: State) -> None:
        code = UserCode(**environment.means_code or {})
        self.own = OwnFunction(code, "world", sum(environment.sizes), len(environment.sizes))
        self.rng = np.random.default_rng(seed_sequence(seed, Stream.WORLD))
        self.means = state.changes.answered_means
        self.present = state.changes.answered_present
        self.features: Floats | None = None  # The first answer fixes their shape.
        world = state.world
        pulls = state.request.known.records[ArmRow.PULLS]
        arrays = world.means, world.present, pulls, state.score.earned, world.group, world.starts
        self._views = tuple(map(read_only, arrays))

    def shown(self, t: Any, rng: Any) -> World:
        return World._make((t, *self._views, rng))

    def answer(self, t: int) -> None:
        """Call the function in Python, after `t` rounds."""
        try:
            answer = self.own.call(self.shown(t, self.rng))
        except Exception as error:
            raise self.own.explained(error, t) from None
        arms = answer if isinstance(answer, Arms) else Arms(answer)
        self.means[:] = self._by_arm(t, arms.means, "means")
        self.check_means(t)
        self.present[:] = True if arms.present is None else self._present(t, arms.present)
        if arms.features is not None:
            self._take_features(t, arms.features)

    def check_means(self, t: int) -> None:
        if not (self.means.min() >= 0 and self.means.max() <= 1):
            arm = int(np.argmin((self.means >= 0) & (self.means <= 1)))
            mean = "NaN" if np.isnan(self.means[arm]) else self.means[arm]
            fix = "Every mean must be from 0 to 1, also that of an absent arm"
            raise self.own.wrong(t, f"a mean of {mean} for arm {arm}", fix)

    def _by_arm(self, t: int, values: object, name: str) -> Floats:
        try:
            array = np.asarray(values, np.float64)
            if array.shape == self.means.shape:
                return array
            what = "None" if values is None else f"`{name}` of shape {array.shape}"
        except (TypeError, ValueError):
            what = f"{shown(values)} as `{name}`"
        fix = (
            f"It needs shape {self.means.shape}: one value for each arm. Return the means, or "
            "bfray.Arms(means, present, features)"
        )
        raise self.own.wrong(t, what, fix)

    def _present(self, t: int, values: object) -> Floats:
        present = self._by_arm(t, values, "present")
        if getattr(values, "dtype", None) != np.bool_ and not np.isin(present, (0, 1)).all():
            raise self.own.wrong(
                t, f"{shown(values)} as `present`", "Give True or False for each arm"
            )
        return present

    def _take_features(self, t: int, values: object) -> None:
        try:
            features = np.asarray(values, np.float64)
        except (TypeError, ValueError):
            raise self.own.wrong(t, f"{shown(values)} as `features`", "Give numbers") from None
        features = features[:, np.newaxis] if features.ndim == 1 else features
        if features.ndim != 2 or len(features) != len(self.means):
            fix = f"They need a row for each of the {len(self.means)} arms"
            raise self.own.wrong(t, f"`features` of shape {features.shape}", fix)
        if not np.isfinite(features).all():
            raise self.own.wrong(t, "`features` that are NaN or infinite", "Give finite numbers")
        if t == 0:
            self.features = np.zeros(features.shape)
        if self.features is None or features.shape != self.features.shape:
            fix = "Return features of the same shape in the first call, when world.t is 0"
            raise self.own.wrong(t, f"`features` of shape {features.shape}", fix)
        self.features[:] = features
