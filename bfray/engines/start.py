"""Choosing the engine for a run."""

from collections.abc import Sequence
from typing import TypeAlias

from bfray.bandit.environments import Environment
from bfray.engines.batches.simulation import BatchSimulation
from bfray.engines.rounds.simulation import Simulation
from bfray.engines.rounds.user_simulation import UserSimulation
from bfray.engines.settings import Settings
from bfray.plugins.code import UserCode

AnySimulation: TypeAlias = Simulation | BatchSimulation


def start_simulation(
    environment: Environment, settings: Settings, seed: int, metrics: Sequence[UserCode] = ()
) -> AnySimulation:
    """Start a run on the engine that its settings need. A user's `metrics` change nothing in it."""
    if settings.is_batched:
        return BatchSimulation(environment, settings, seed, metrics=metrics)
    if settings.policy_code:
        return UserSimulation(environment, settings, seed, settings.policy_code, metrics)
    return Simulation(environment, settings, seed, metrics=metrics)
