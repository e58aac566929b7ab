"""The columns that say what a configuration is: its settings, its world and its axes."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from bfray.bandit.metrics import METRICS
from bfray.bandit.slots import has_pages
from bfray.engines.reading import keys_used_by
from bfray.engines.settings import BATCH_KEYS, SETTINGS, ColumnType

if TYPE_CHECKING:
    from bfray.sweep.spec.model import Config

# Every sweep has these. The first ones stand in the order that the first release gave them.
FIXED_COLUMNS: dict[str, ColumnType] = {
    "config_id": "text",
    "environment": "text",
    **{key: SETTINGS[key].column for key in ("policy", "beta", "delta", "merit", "confidence")},
    **{key: SETTINGS[key].column for key in ("optimism", "refresh", "mean_range")},
    "policy_params": "text",
    "merit_params": "text",
    "groups": "texts",
    "sizes": "ints",
    **{key: setting.column for key, setting in SETTINGS.items()},
    "n_groups": "int",
    "n_arms": "int",
    "common_beta": "float",
}
_LARGEST_INT = 2**63 - 1


def column_of(path: Sequence[str]) -> str:
    """Name the column of an environment key, such as `drift_every` for drift.every."""
    name = "_".join(path)
    is_taken = name in METRICS or name in ("seed", "seeds", "run_id")
    return f"environment_{name}" if is_taken else name


def defaults_in_use(config: Config) -> dict[str, Any]:
    """Give the default of each optional setting that it could have had and goes without."""
    settings = config.settings
    environment = config.environment
    has_no_effect = {"order": has_pages(environment.slots), "adjust": not environment.kinds}
    return {
        key: SETTINGS[key].default
        for key in keys_used_by(settings.policy_code or settings.policy)
        if key in BATCH_KEYS and getattr(settings, key) is None and not has_no_effect.get(key)
    }


def axis_values(config: Config) -> dict[str, Any]:
    """Give its varied environment keys and its parameters, by the names of their columns."""
    values = dict(config.axes)
    settings = config.settings
    for role, code in ("policy", settings.policy_code), ("merit", settings.merit_code):
        if code:
            values |= {f"{role}_params_{name}": value for name, value in code.params.items()}
    return values


def column_values(config: Config) -> dict[str, Any]:
    """Give its value in each fixed column, and then its `axis_values`."""
    settings = config.settings
    environment = config.environment
    row = dict(vars(settings))
    row |= {key: value for key, value in defaults_in_use(config).items() if value != "none"}
    for key, setting in SETTINGS.items():
        if setting.is_by_group and row[key]:
            row[key] = list(map(float, row[key]))
    for role, code in ("policy", settings.policy_code), ("merit", settings.merit_code):
        row[f"{role}_params"] = json.dumps(code.params) if code and code.params else None
    row |= {
        "config_id": config.id,
        "environment": environment.name,
        "groups": environment.groups,
        "sizes": environment.sizes,
        "n_groups": len(environment.sizes),
        "n_arms": sum(environment.sizes),
        "common_beta": row["beta"][0] if len(set(settings.beta)) == 1 else None,
    }
    return {key: row[key] for key in FIXED_COLUMNS} | axis_values(config)


def axis_columns(configs: Iterable[Config]) -> dict[str, ColumnType]:
    """Give each axis the narrowest type that holds all its values. Text holds anything."""
    types: dict[str, set[ColumnType]] = {}
    for config in configs:
        for name, value in axis_values(config).items():
            found = types.setdefault(name, set())
            if value is not None:
                found.add(_type_of(value))
    return {name: _common_type(found) for name, found in types.items()}


def axis_text(value: object) -> str:
    """Write an axis's value for a label, or for a column that mixes numbers with text."""
    if value is None:
        return "none"
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _type_of(value: object) -> ColumnType:
    if isinstance(value, bool):
        return "bool"
    if isinstance(value, int):
        return "int" if abs(value) <= _LARGEST_INT else "text"
    if isinstance(value, float):
        return "float"
    if isinstance(value, list) and all(_type_of(item) in ("int", "float") for item in value):
        return "floats"
    return "text"


def _common_type(types: set[ColumnType]) -> ColumnType:
    if types == {"int", "float"}:
        return "float"
    return next(iter(types)) if len(types) == 1 else "text"
