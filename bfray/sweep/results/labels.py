"""Configurations in words, showing only the settings that tell them apart."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bfray.bandit.slots import has_pages
from bfray.engines.reading import keys_used_by
from bfray.engines.settings import BATCH_KEYS, SETTINGS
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


def defaults_in_use(config: Config) -> dict[str, Any]:
    """The optional settings that it could have had and goes without, each with its default."""
    settings, environment = config.settings, config.environment
    has_no_effect = {"order": has_pages(environment.slots), "adjust": not environment.kinds}
    return {
        key: SETTINGS[key].default
        for key in keys_used_by(settings.policy_code or settings.policy)
        if key in BATCH_KEYS and getattr(settings, key) is None and not has_no_effect.get(key)
    }


def describe(config: Config, defaults: Iterable[str] = ()) -> dict[str, str]:
    """The text of each setting that the configuration has, and of those `defaults` that it uses."""
    settings = config.settings
    described = dict.fromkeys(_FIRST, "") | {
        "environment": config.environment.name,
        "sizes": "+".join(map(str, config.environment.sizes)),
    }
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


def varying(described: Sequence[Described]) -> list[str]:
    """The settings with more than one value."""
    values: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for settings in described:
        for key, text in settings.items():
            values[key, *(settings.get(other, "") for other in _FOLLOWS.get(key, ()))].add(text)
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
