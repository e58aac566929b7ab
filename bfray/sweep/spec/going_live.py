"""A sweep's configuration as the arguments of an allocator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bfray.bandit.environments import Environment
from bfray.bandit.shares import Shares
from bfray.common.errors import InputError
from bfray.engines.reading import keys_used_by
from bfray.engines.settings import SETTINGS
from bfray.sweep.spec.model import Config


def allocator_arguments(
    config: Config, groups: Mapping[str, Sequence[str]] | None, given: Mapping[str, Any] = {}
) -> dict[str, Any]:
    """What is `given` overrides the sweep's. The environment must have its arrays."""
    settings = config.settings
    environment = config.environment
    # A live policy reads the real files, and not the copy that the sweep took.
    code = settings.policy_code, settings.merit_code
    policy_code, merit_code = (each and replace(each, files="") for each in code)
    policy = policy_code or settings.policy
    used = {key: getattr(settings, key) for key in keys_used_by(policy)}
    arguments = {
        key: _by_name(value, environment) if SETTINGS[key].is_by_group else value
        for key, value in used.items()
        if value is not None
    }
    if policy_code and "policy" not in given and isinstance(given.get("policy_params"), Mapping):
        given = {**given, "policy_params": {**policy_code.params, **given["policy_params"]}}
    names = environment.names if groups is None else groups
    if environment.has_weights and "weights" not in given:
        arguments["weights"] = _weights(environment, names)
    return arguments | {
        "groups": names,
        "policy": policy,
        "merit": merit_code or settings.merit,
        "slots": environment.slots,
        **given,
    }


def _by_name(shares: Shares, environment: Environment) -> object:
    """Uneven shares go by name, since the live groups may be listed in another order."""
    return (
        shares[0] if len(set(shares)) == 1 else dict(zip(environment.groups, shares, strict=True))
    )


def _weights(environment: Environment, names: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """They go by the arms' names. Arms that have only numbers pass them on by position."""
    weights: dict[str, Any] = {}
    for group, own in zip(environment.groups, environment.slices, strict=True):
        given = dict(zip(environment.arms[own], environment.weights[own].tolist(), strict=True))
        arms = list(names.get(group, ()))
        if environment.arm_names or set(given.values()) == {1}:
            weights |= {group: {arm: given[arm] for arm in arms if arm in given}} if arms else {}
        elif len(arms) == len(given):
            weights[group] = list(given.values())
        else:
            raise InputError(
                f"the sweep gives weights to the {len(given)} arms of {group!r} by position, and "
                f"`groups` has {len(arms)} there. Pass weights= with the arms' names"
            )
    return weights
