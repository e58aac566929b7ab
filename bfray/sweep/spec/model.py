"""A sweep, resolved: configurations and the seeds to run each with."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from bfray.bandit.environments import Environment
from bfray.engines.settings import SEMANTICS_VERSION, Settings


@dataclass(frozen=True, eq=False)
class Config:
    id: str
    environment: Environment
    settings: Settings

    @classmethod
    def identified(cls, environment: Environment, settings: Settings) -> "Config":
        identity = json.dumps(
            [SEMANTICS_VERSION, environment.digest, settings.to_json()], sort_keys=True
        )
        # The letter stops a spreadsheet from reading an id such as 12e345 as a number.
        return cls("c" + hashlib.sha256(identity.encode()).hexdigest()[:15], environment, settings)

    def run_id(self, seed: int) -> str:
        return f"{self.id}-{seed}"


def split_run_id(run_id: str) -> tuple[str, int]:
    """The configuration's id and the seed."""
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

    @property
    def run_count(self) -> int:
        return len(self.configs) * len(self.seeds)

    @property
    def round_count(self) -> int:
        return sum(config.settings.horizon for config in self.configs) * len(self.seeds)

    @cached_property
    def environments(self) -> dict[str, Environment]:
        return {config.environment.digest: config.environment for config in self.configs}
