"""Finding the configuration that another is set against, for comparisons and for baselines."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from bfray.common.errors import InputError, unknown
from bfray.common.numbers import shown
from bfray.engines.reading import read_setting
from bfray.engines.settings import SETTINGS
from bfray.sweep.spec.columns import FIXED_COLUMNS, axis_text, axis_values, column_values
from bfray.sweep.spec.model import Config

_SIZES = ("sizes", "groups", "n_groups", "n_arms")
_PARAMETERS = ("policy_params_", "merit_params_")
# These only repeat what other columns say.
_DERIVED = ("config_id", "policy_params", "merit_params", "common_beta", *_SIZES[1:])


def column_named(key: str, configs: Sequence[Config]) -> str:
    """Give the column that a user means. A path such as drift.every is taken for its column."""
    column = key.replace(".", "_")
    if column not in FIXED_COLUMNS:
        axes = dict.fromkeys(name for config in configs for name in axis_values(config))
        if column not in axes:
            raise unknown("setting or axis", key, [*axes, *FIXED_COLUMNS])
    return column


def having(configs: Sequence[Config], wanted: Mapping[str, object]) -> list[Config]:
    """Give the configurations that have these values, which are written as in a sweep file."""
    kept = list(configs)
    for key, value in wanted.items():
        column = column_named(key, configs)
        found = [config for config in kept if _has_value(config, column, value)]
        if not found:
            column = "common_beta" if column == "beta" else column
            values = dict.fromkeys(axis_text(column_values(config).get(column)) for config in kept)
            others = " and the other values" if len(kept) < len(configs) else ""
            raise InputError(
                f"no configuration has {key} = {shown(value)}{others}. "
                f"Choose from: {', '.join(list(values)[:16])}"
            )
        kept = found
    return kept


def world_of(config: Config, apart_from: Collection[str] = ()) -> dict[str, Any]:
    """Give what runs must share to be compared: environment, sizes, varied keys and horizon."""
    environment = config.environment
    world: dict[str, Any] = {"environment": environment.name, "sizes": environment.sizes}
    world |= {key: value for key, value in config.axes.items() if not key.startswith(_PARAMETERS)}
    world["horizon"] = config.settings.horizon
    if any(column in _SIZES for column in apart_from):
        del world["sizes"]
    if "environment" in apart_from:  # Another environment has its own arms and keys.
        world = {"horizon": config.settings.horizon}
    return {key: value for key, value in world.items() if key not in apart_from}


def counterparts(configs: Sequence[Config], against: Mapping[str, object]) -> dict[str, Config]:
    """Give each configuration's counterpart, by the configuration's id.

    That is the one in its world that has the values of `against`, and otherwise the most settings
    in common with it. One that has those values is its own counterpart. One whose world has no
    such configuration is left out. A tie raises `InputError`.
    """
    named = [column_named(key, configs) for key in against]
    candidates = set(having(configs, against))
    worlds: dict[Hashable, list[Config]] = defaultdict(list)
    for config in configs:
        worlds[hashable(world_of(config, named))].append(config)
    found: dict[str, Config] = {}
    for members in worlds.values():
        found |= _closest(members, [at for at, each in enumerate(members) if each in candidates])
    return {config.id: found[config.id] for config in configs if config.id in found}


def hashable(value: object) -> Hashable:
    """Give a column's value in a form that can be a key. 1 and 1.0 stay equal."""
    if isinstance(value, Mapping):
        return tuple((key, hashable(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(map(hashable, value))
    return float(value) if isinstance(value, Decimal | Fraction) else value


def _closest(members: Sequence[Config], places: list[int]) -> dict[str, Config]:
    """Match the configurations of one world with the candidates at these `places` among them."""
    if not places:
        return {}
    rows = [column_values(config) for config in members]
    columns = [key for key in dict.fromkeys(k for row in rows for k in row) if key not in _DERIVED]
    numbers: dict[Hashable, int] = {}
    codes = np.array(
        [
            [numbers.setdefault(hashable(row.get(key)), len(numbers)) for key in columns]
            for row in rows
        ]
    )
    offered = codes[places]
    closest = {members[at].id: members[at] for at in places}
    for config, own in zip(members, codes, strict=True):
        if config.id not in closest:
            in_common = (offered == own).sum(axis=1)
            best = np.flatnonzero(in_common == in_common.max())
            if len(best) > 1:
                differs = (offered[best] != offered[best[0]]).any(axis=0)
                raise _unclear(config, [columns[at] for at in np.flatnonzero(differs)], len(best))
            closest[config.id] = members[places[best[0]]]
    return closest


def _unclear(config: Config, differing: Sequence[str], count: int) -> InputError:
    return InputError(
        f"it is unclear what to set {config.id} ({config.settings.policy}) against: {count} "
        f"configurations are equally close, and differ in {', '.join(differing)}. "
        f"Name a value of {differing[0] if differing else 'config_id'} too"
    )


def _has_value(config: Config, column: str, value: object) -> bool:
    settings = config.settings
    if column in ("policy", "merit") and getattr(settings, f"{column}_code"):
        return value in (getattr(settings, column), getattr(settings, column).partition(":")[2])
    if column in SETTINGS and column != "policy":
        try:
            return bool(
                getattr(settings, column) == read_setting(column, value, config.environment.groups)
            )
        except InputError:  # Shares for other groups, or the name of a user's merit.
            return False
    own = column_values(config).get(column)
    return hashable(own) == hashable(None if value == "none" else value) or own == str(value)
