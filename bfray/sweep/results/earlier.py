"""Reading the runs that earlier releases stored, as far as they can be trusted."""

from collections.abc import Iterable

import numpy as np

from bfray.bandit.slots import has_pages
from bfray.engines.programs import may_dip_within_a_batch
from bfray.engines.record import (
    ARM_COLUMNS,
    CURVES_UP_TO_FORMAT_3,
    GROUP_COLUMNS,
    Record,
    recorded_rounds,
)
from bfray.engines.scheduling import is_dealt
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.spec.model import Config

# These were counted against a floor of 0 in the runs for which `was_misscored` holds.
_MISSCORED = ("regret", "regret_group", "min_floor_slack", "earlier_regret")
_MISSCORED_DETAILS = (
    *(f"curves.{name}" for name in _MISSCORED),
    *("groups.floor", "groups.last_floor", "stretch.floor"),
)
_IGNORED_WEIGHTS = ("gef", "gef-ts", "ucb1")
_COUNTS_IN_A_ROW = 4  # the recorded rounds, the groups, the arms, and the CPU time


def is_earlier(finals: Arrays) -> bool:
    """Say whether a release before 0.4 stored these runs, from a metric that it lacked."""
    return "best_arm_regret" not in finals


def was_misscored(config: Config) -> bool:
    """Say whether releases before 0.4 scored this configuration against a floor of 0."""
    settings = config.settings
    return has_pages(config.environment.slots) and not settings.has_floors and any(settings.beta)


def may_be_outdated(config: Config) -> bool:
    """Say whether releases before 0.4 may have given this configuration wrong numbers."""
    may_dip = may_dip_within_a_batch(config.environment, config.settings)
    return may_dip or was_misscored(config) or _may_have_ignored_a_weight(config)


def is_outdated(finals: Arrays, config: Config) -> bool:
    """Say whether these stored runs must be played again. Versions 1 and 2 have no `finals`."""
    if not is_earlier(finals) or not may_be_outdated(config):
        return False
    if was_misscored(config) or _may_have_ignored_a_weight(config) or not finals:
        return True
    # Floors were only looked at between batches, so only the verdict "kept" can be false.
    return bool((finals["min_floor_slack"] >= 0).any())


def _may_have_ignored_a_weight(config: Config) -> bool:
    """A policy that is sure of one arm could choose it although its weight was 0."""
    settings = config.settings
    environment = config.environment
    is_sure = settings.policy in _IGNORED_WEIGHTS or settings.policy_code is not None
    return environment.has_weights and (is_sure or has_pages(environment.slots))


def is_misscored(name: str, config: Config) -> bool:
    return name in (*_MISSCORED, *_MISSCORED_DETAILS) and was_misscored(config)


def record_from_bytes(data: bytes) -> Record:
    """Read a row of version 1 or 2 of the output folder."""
    values = np.frombuffer(data, "<f8")
    rounds, groups, arms = (int(count) for count in values[:3])
    curves_at = _COUNTS_IN_A_ROW + rounds
    groups_at = curves_at + len(CURVES_UP_TO_FORMAT_3) * rounds
    arms_at = groups_at + len(GROUP_COLUMNS) * rounds * groups
    end = arms_at + len(ARM_COLUMNS) * arms
    curves = values[curves_at:groups_at].reshape(-1, rounds)
    return Record(
        t=values[_COUNTS_IN_A_ROW:curves_at],
        curves=dict(zip(CURVES_UP_TO_FORMAT_3, curves, strict=True)),
        groups=values[groups_at:arms_at].reshape(-1, rounds, groups),
        arms=values[arms_at:end].reshape(-1, arms),
        cpu_seconds=float(values[3]),
        yardsticks=values[end:] if len(values) > end else None,
    )


def completed_finals(finals: Arrays, config: Config) -> Arrays:
    """Add what can be worked out, and put NaN in place of what is wrong."""
    if not is_earlier(finals):
        return finals
    best_arm_reward = finals["best_mean"] * config.settings.horizon
    added = {"best_arm_regret": best_arm_reward - finals["expected_reward"]}
    return _without_misscored(finals, config) | added


def completed_details(details: Arrays, config: Config) -> Arrays:
    """Do the same for the curves. The best arm of each moment is known only in a still world."""
    if "curves.best_arm_regret" in details:
        return details
    environment = config.environment
    settings = config.settings
    best_mean = details["arms.mean"].max(axis=1, keepdims=True)
    if environment.changes or is_dealt(environment, settings):
        best_mean = best_mean * np.nan
    regret = best_mean * recorded_rounds(settings.horizon) - details["curves.expected_reward"]
    return _without_misscored(details, config) | {"curves.best_arm_regret": regret}


def with_unknown(arrays: Arrays, prefix: str, metrics: Iterable[str]) -> Arrays:
    """Add NaN for each metric that did not exist when these runs were stored."""
    lacking = [prefix + name for name in metrics if prefix + name not in arrays]
    if not lacking:
        return arrays
    return arrays | dict.fromkeys(lacking, arrays[f"{prefix}reward"] * np.nan)


def _without_misscored(arrays: Arrays, config: Config) -> Arrays:
    return {
        name: values * np.nan if is_misscored(name, config) else values
        for name, values in arrays.items()
    }
