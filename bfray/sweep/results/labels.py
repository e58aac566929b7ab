"""Configurations in words, showing only the settings that tell them apart."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from bfray.engines.settings import BATCH_KEYS, SETTINGS
from bfray.sweep.spec.columns import axis_text, defaults_in_use
from bfray.sweep.spec.model import Config

Described = Mapping[str, str]

_SELF_EXPLAINING = ("environment", "policy", "merit")
# A setting that only follows from these others is not worth showing.
_FOLLOWS = {
    "sizes": ("environment",),
    "refresh": ("policy", "confidence", "optimism"),
    "batch": ("environment", "horizon", "policy", *(key for key in BATCH_KEYS if key != "batch")),
}
_FIRST = ("environment", "sizes", "horizon", "policy", "beta", "delta", "merit")
_ORDER = (*_FIRST, *BATCH_KEYS)


def describe(config: Config, defaults: Iterable[str] = ()) -> dict[str, str]:
    """The text of each setting that the configuration has, and of those `defaults` that it uses."""
    settings = config.settings
    described = dict.fromkeys(_FIRST, "") | {
        "environment": config.environment.name,
        "sizes": "+".join(map(str, config.environment.sizes)),
    }
    for column, value in config.axes.items():
        if not column.startswith("merit_params_"):  # The merit's own name shows that.
            described[column] = axis_text(value)
    for key, setting in SETTINGS.items():
        if (value := getattr(settings, key)) is not None:
            described[key] = setting.text(value)
    in_use = defaults_in_use(config) if defaults else {}
    described |= {key: str(in_use[key]).lower() for key in defaults if key in in_use}
    for role, code in ("policy", settings.policy_code), ("merit", settings.merit_code):
        for name, value in (code.params if code else {}).items():
            described[f"{role}.{name}"] = json.dumps(value, ensure_ascii=False)
    return {key: text for key, text in described.items() if text}


def describe_all(configs: Sequence[Config]) -> list[dict[str, str]]:
    """Where some have an optional setting, the others that could are said to have its default."""
    used = [k for k in BATCH_KEYS if any(getattr(c.settings, k) is not None for c in configs)]
    return [describe(config, used) for config in configs]


def is_environment_axis(key: str) -> bool:
    """Say whether a key of `describe` is an environment key that the sweep varies."""
    is_parameter = key.startswith(("policy.", "merit."))
    return not is_parameter and key not in SETTINGS and key not in _FIRST


def varying(described: Sequence[Described]) -> list[str]:
    """The settings with more than one value."""
    values: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for settings in described:
        # A varied environment key can bring a batch with it, just as another environment can.
        axes = [key for key in settings if is_environment_axis(key)]
        for key, text in settings.items():
            causes = (*_FOLLOWS[key], *axes) if key == "batch" else _FOLLOWS.get(key, ())
            values[key, *(settings.get(cause, "") for cause in causes)].add(text)
    keys = dict.fromkeys(key for (key, *_), texts in values.items() if len(texts) > 1)
    for role in ("policy", "merit"):  # a parameter that is given here and left out there
        given: dict[str, set[frozenset[str]]] = defaultdict(set)
        for settings in described:
            given[settings[role]].add(frozenset(k for k in settings if k.startswith(f"{role}.")))
        for names in given.values():
            keys |= dict.fromkeys(sorted(frozenset.union(*names) - frozenset.intersection(*names)))
    return sorted(keys, key=lambda key: _ORDER.index(key) if key in _ORDER else len(_ORDER))


def symbol(key: str) -> str:
    if key in SETTINGS:
        return SETTINGS[key].symbol or key
    return key.removeprefix("policy.").replace("merit.", "merit ")


def label(settings: Described, keys: Iterable[str]) -> str:
    return ", ".join(
        settings[key] if key in _SELF_EXPLAINING else f"{symbol(key)}={settings[key]}"
        for key in keys
        if key in settings
    )


def labels(configs: Sequence[Config]) -> dict[str, str]:
    """A name for each configuration, by id. It always has the policy."""
    described = describe_all(configs)
    keys = varying(described)
    keys = keys if "policy" in keys else ["policy", *keys]
    return {c.id: label(settings, keys) for c, settings in zip(configs, described, strict=True)}
