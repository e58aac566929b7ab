"""Rough CPU times, for `bfray plan` and for sizing batches. No result depends on them."""

import math

from bfray.engines.settings import ROUND_POLICIES, default_refresh
from bfray.sweep.model import Config

_SETUP = 3e-4
_LAZY_ROUND = 15e-9
_PYTHON_ROUND = 6e-6
_BETA_REWARD = 60e-9
_ESTIMATE_PER_ARM = {"posterior": 70e-9, "kl": 130e-9, "radius": 25e-9}


def run_seconds(config: Config, rounds: int | None = None) -> float:
    """Of a whole run, or of its first `rounds`."""
    if rounds is not None:
        return run_seconds(config) * rounds / config.settings.horizon
    settings, environment = config.settings, config.environment
    horizon, arms = settings.horizon, sum(environment.sizes)
    seconds = _SETUP + arms * min(horizon, 200) * 20e-9
    if settings.policy_code:
        return seconds + horizon * _PYTHON_ROUND
    seconds += horizon * (
        _LAZY_ROUND + 1e-9 * len(environment.sizes) + 4e-9 * math.log(arms / 60 + 1)
    )
    seconds += horizon * _BETA_REWARD * (environment.rewards == "beta")
    return seconds + _refreshes(config) * arms * _estimate_seconds(config)


def slowest_round_seconds(config: Config) -> float:
    """The most that a round can take on average, however quick the opening ones were."""
    is_every_round = config.settings.refresh == 0 and _refreshes(config) > 0
    scan = sum(config.environment.sizes) * _estimate_seconds(config) * is_every_round
    return _PYTHON_ROUND if config.settings.policy_code else _LAZY_ROUND + scan


def _refreshes(config: Config) -> float:
    """How often every arm's estimate is computed."""
    settings = config.settings
    if settings.refresh:
        return min(
            settings.horizon, math.log1p(settings.horizon * settings.refresh) / settings.refresh
        )
    is_lazy = default_refresh(settings.confidence, settings.optimism) == 0
    return (
        0 if settings.refresh is None or (is_lazy and not settings.merit_code) else settings.horizon
    )


def _estimate_seconds(config: Config) -> float:
    settings = config.settings
    recipe = ROUND_POLICIES.get(settings.policy)
    if recipe and "mean_range" in recipe.parameters:
        return _ESTIMATE_PER_ARM["posterior"]
    ends = 2 if settings.optimism == "exact" else 1
    return ends * _ESTIMATE_PER_ARM["kl" if settings.confidence == "kl" else "radius"]
