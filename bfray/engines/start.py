"""Choosing the engine for a run."""

from typing import TypeAlias

from bfray.bandit.environments import Environment
from bfray.engines.batches.simulation import BatchSimulation
from bfray.engines.rounds.simulation import Simulation
from bfray.engines.rounds.user_simulation import UserSimulation
from bfray.engines.settings import Settings

AnySimulation: TypeAlias = Simulation | BatchSimulation


def start_simulation(environment: Environment, settings: Settings, seed: int) -> AnySimulation:
    if settings.is_batched:
        return BatchSimulation(environment, settings, seed)
    if settings.policy_code:
        return UserSimulation(environment, settings, seed, settings.policy_code)
    return Simulation(environment, settings, seed)
