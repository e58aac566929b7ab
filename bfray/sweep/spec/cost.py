"""Rough CPU times, for `bfray plan` and for sizing a worker's calls. No result depends on them."""

import math
from dataclasses import replace

from bfray.bandit.learning import batches_in, read_batch
from bfray.bandit.shares import common_denominator
from bfray.engines.reading import default_refresh
from bfray.engines.scheduling import LONGEST_DEALT_RUN, is_dealt
from bfray.engines.settings import ROUND_POLICIES
from bfray.sweep.spec.model import Config

_SETUP = 3e-4
_LAZY_ROUND = 15e-9
_PYTHON_ROUND = 6e-6
_BETA_REWARD = 60e-9
_ESTIMATE_PER_ARM = {"posterior": 70e-9, "kl": 130e-9, "radius": 25e-9}
_STRETCH = 1e-6
_STRETCH_PER_ARM = 55e-9
_STRETCH_PER_GROUP = 60e-9
_WALK_PER_GROUP = 15e-9
_PYTHON_PLAN = 15e-6
_PYTHON_WORLD = 15e-6
_PLAN_PER_ARM = {
    "bf-mean": 70e-9,
    "bf-eb": 80e-9,
    "bf-ts": 60e-9,
    "mf-ts": 60e-9,
    "ts": 300e-9,
    "gef-ts": 500e-9,
}
_OTHER_PLAN_PER_ARM = 20e-9
_QUADRATURE_PER_ARM = 700e-9
_TARGET_PER_PAIR = 10e-9
_MOST_FITTING_STEPS = 1000


def run_seconds(config: Config, rounds: int | None = None) -> float:
    """The time that a whole run takes, or its first `rounds`."""
    if config.settings.is_batched:
        return _SETUP + _batched_seconds(
            config, config.settings.horizon if rounds is None else rounds
        )
    if rounds is not None:
        return run_seconds(config) * rounds / config.settings.horizon
    settings = config.settings
    environment = config.environment
    horizon = settings.horizon
    arms = sum(environment.sizes)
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
    if config.settings.is_batched:
        return _plan_seconds(config) + _stretch_seconds(config)
    is_every_round = config.settings.refresh == 0 and _refreshes(config) > 0
    scan = sum(config.environment.sizes) * _estimate_seconds(config) * is_every_round
    return _PYTHON_ROUND if config.settings.policy_code else _LAZY_ROUND + scan


def seconds_in_batches(config: Config, batch: str) -> float:
    """The time that a run would take with this batch, unless it has one or is a class's."""
    if config.settings.is_batched or config.settings.is_class:
        return run_seconds(config)
    return run_seconds(replace(config, settings=replace(config.settings, batch=batch)))


def _batched_seconds(config: Config, rounds: int) -> float:
    settings = config.settings
    environment = config.environment
    batch = read_batch(settings.batch)
    batches = batches_in(batch, sum(environment.sizes), rounds)
    shifts, steps = (
        rounds / change.every if change else 0
        for change in (environment.absence, environment.drift)
    )
    calls = rounds / environment.means_every if environment.means_every else 0
    plans = min(
        rounds, batches + max(shifts, calls) + environment.periods * rounds / settings.horizon
    )
    late = batches if environment.delay or settings.wait else 0
    marks = 200 * math.log1p(rounds) / math.log1p(settings.horizon)
    stretches = min(rounds, plans + steps + late + marks)
    if is_dealt(environment, settings):
        is_allotted = (
            environment.slots and not environment.kinds and settings.horizon > LONGEST_DEALT_RUN
        )
        stretches = stretches if is_allotted else rounds
        plans += rounds / 2 * bool(environment.may_do.size)  # Other arms may do the next kind.
    walking = (
        min(rounds, max(stretches, 1) * _walked_rounds(config))
        * _WALK_PER_GROUP
        * len(settings.beta)
    )
    is_in_python = environment.means_code and not environment.means_code.get("is_compiled")
    worlds = calls * _PYTHON_WORLD if is_in_python else 0
    return plans * _plan_seconds(config) + stretches * _stretch_seconds(config) + walking + worlds


def _plan_seconds(config: Config) -> float:
    settings = config.settings
    per_arm = _PLAN_PER_ARM.get(settings.policy, _OTHER_PLAN_PER_ARM)
    if settings.confidence == "kl" or settings.optimism == "exact":
        per_arm += 2 * _estimate_seconds(config)
    if settings.policy in ("bf-mean", "bf-eb") and not settings.merit.startswith(
        ("linear", "affine", "power")
    ):
        per_arm += _QUADRATURE_PER_ARM
    is_in_python = settings.policy_code is not None and not settings.policy_code.is_compiled
    seconds = _PYTHON_PLAN * is_in_python + per_arm * sum(config.environment.sizes)
    return seconds + _page_plan_seconds(config)


def _page_plan_seconds(config: Config) -> float:
    """Fitting a plan to a page takes more steps the more groups the page can show whole."""
    slots = len(config.environment.slots or ())
    if slots < 2:
        return 0.0
    groups = len(config.environment.sizes)
    arms = sum(config.environment.sizes)
    shown_whole = min(groups - 1, slots * groups // arms)
    steps = 1 if arms == groups else min(0.4 * shown_whole**2, _MOST_FITTING_STEPS)
    step = 8e-9 * arms + 40e-9 * groups + 55e-9 * slots * math.log2(slots)
    return _TARGET_PER_PAIR * groups * shown_whole + steps * step


def _stretch_seconds(config: Config) -> float:
    environment = config.environment
    groups = len(environment.sizes)
    per_arm = _STRETCH_PER_ARM
    per_arm += 3 * _BETA_REWARD * (environment.rewards != "bernoulli")
    seconds = _STRETCH + per_arm * sum(environment.sizes) + _STRETCH_PER_GROUP * groups
    return seconds + _STRETCH * len(environment.slots or ())


def _walked_rounds(config: Config) -> float:
    """The most rounds of a stretch that ceilings, steady floors or absences deal one by one."""
    settings = config.settings
    environment = config.environment
    if settings.ceiling and not environment.slots:
        has_one_favourite = settings.policy.startswith("bf-") or settings.policy == "oracle"
        return (
            2 * common_denominator(settings.beta + settings.ceiling)
            if has_one_favourite
            else math.inf
        )
    if not settings.has_floors or not (settings.floors or environment.absence):
        return 0
    unclaimed = 1 - sum(settings.beta)
    groups = len(settings.beta)
    return float(
        (2 * groups + 2) / unclaimed if unclaimed else 2 * common_denominator(settings.beta)
    )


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
