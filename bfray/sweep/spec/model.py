"""A sweep, resolved: configurations and the seeds to run each with."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.metrics import METRICS, Metric
from bfray.bandit.policies import POLICIES
from bfray.engines.settings import SEMANTICS_VERSION, ColumnType, Settings
from bfray.plugins.code import UserCode
from bfray.plugins.files import Files
from bfray.plugins.metric import own_metric
from bfray.sweep.spec.columns import axis_columns

if TYPE_CHECKING:
    from bfray.sweep.spec.question import Question


@dataclass(frozen=True, eq=False)
class Config:
    id: str
    environment: Environment
    settings: Settings
    # The value of each environment key or built-in merit's parameter that the sweep varies, by
    # the name of its column. These are no part of the id.
    axes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def identified(cls, environment: Environment, settings: Settings) -> "Config":
        identity = json.dumps(
            [SEMANTICS_VERSION, environment.digest, settings.to_json()], sort_keys=True
        )
        # The letter stops a spreadsheet from reading an id such as 12e345 as a number.
        return cls("c" + hashlib.sha256(identity.encode()).hexdigest()[:15], environment, settings)

    @property
    def own_code(self) -> list[UserCode]:
        """The user's world, policy and merit, as far as it has them."""
        world = self.environment.means_code and UserCode(**self.environment.means_code)
        return [
            code for code in (world, self.settings.policy_code, self.settings.merit_code) if code
        ]

    @property
    def can_go_live(self) -> bool:
        recipe = POLICIES.get(self.settings.policy)
        return not self.settings.is_class and not (recipe and recipe.knows_the_means)

    def run_id(self, seed: int) -> str:
        return f"{self.id}-{seed}"


def split_run_id(run_id: str) -> tuple[str, int]:
    """Give the configuration's id and the seed."""
    config_id, _, seed = run_id.partition("-")
    return config_id, int(seed)


@dataclass(frozen=True)
class Sweep:
    name: str
    configs: tuple[Config, ...]
    seeds: tuple[int, ...]
    source: str  # the sweep file's text, or a dict's JSON
    overrides: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)  # for the user to read
    keep: str = "all"
    metric_code: tuple[UserCode, ...] = ()  # the user's own metrics
    files: Files | None = None  # It is None in a sweep that was read from an output folder.
    timeout: float | None = None  # the seconds without progress after which a configuration fails
    question: "Question | None" = None  # With one, `seeds` are the most that a configuration gets.
    # Whether it was read from a folder that a release before 0.4 wrote, and has not run since.
    is_from_earlier_release: bool = False

    @cached_property
    def metrics(self) -> dict[str, Metric]:
        """The built-in metrics and then the user's own, by name."""
        own = map(own_metric, self.metric_code)
        return METRICS | {metric.name: metric for metric in own}

    @cached_property
    def axis_columns(self) -> dict[str, ColumnType]:
        """The type of each column that a varied environment key or a parameter adds."""
        return axis_columns(self.configs)

    @property
    def keeps_details(self) -> bool:
        """Whether each run's curves, groups and arms are stored."""
        return self.keep == "all"

    @cached_property
    def seed_ranges(self) -> list[range]:
        """The seeds in their order, with consecutive ones joined."""
        breaks = (np.flatnonzero(np.diff(self.seeds) != 1) + 1).tolist()
        ends = pairwise([0, *breaks, len(self.seeds)])
        return [range(self.seeds[first], self.seeds[end - 1] + 1) for first, end in ends]

    def ranges_between(self, first: int, end: int) -> list[range]:
        """Give the seeds at these places of the list, as ranges."""
        parts = []
        before = 0
        for seeds in self.seed_ranges:
            parts.append(seeds[max(first - before, 0) : max(end - before, 0)])
            before += len(seeds)
        return [part for part in parts if part]

    @property
    def run_count(self) -> int:
        return len(self.configs) * len(self.seeds)

    @property
    def round_count(self) -> int:
        return sum(config.settings.horizon for config in self.configs) * len(self.seeds)

    @cached_property
    def environments(self) -> dict[str, Environment]:
        return {config.environment.digest: config.environment for config in self.configs}
