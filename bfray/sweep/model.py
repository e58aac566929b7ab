"""A sweep, resolved: configurations and the seeds to run each with."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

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


@dataclass(frozen=True)
class Sweep:
    name: str
    configs: tuple[Config, ...]
    seeds: tuple[int, ...]
    source: str  # the sweep file's text, or a dict's JSON
    overrides: tuple[str, ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)  # for the user to read

    @property
    def run_count(self) -> int:
        return len(self.configs) * len(self.seeds)

    @property
    def round_count(self) -> int:
        return sum(config.settings.horizon for config in self.configs) * len(self.seeds)

    @cached_property
    def environments(self) -> dict[str, Environment]:
        return {config.environment.digest: config.environment for config in self.configs}

    def runs(self) -> Iterator[tuple[Config, int]]:
        return ((config, seed) for config in self.configs for seed in self.seeds)
