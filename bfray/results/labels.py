"""Configurations in words, showing only the settings that tell them apart."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from bfray.bandit.environments import Environment
from bfray.bandit.shares import share_text
from bfray.bandit.worlds.delay import Lag
from bfray.common.limits import NEVER
from bfray.common.numbers import short
from bfray.engines.settings import BATCH_KEYS, REMEDIES, keys_used_by
from bfray.sweep.model import Config

Described = Mapping[str, str]

_SYMBOLS = {"beta": "β", "delta": "δ", "horizon": "T"}
_SELF_EXPLAINING = ("environment", "policy", "merit")
# A setting that only follows from these others is not worth showing.
_FOLLOWS = {
    "sizes": ("environment",),
    "refresh": ("policy", "confidence", "optimism"),
    "batch": ("environment", "horizon", "policy", *REMEDIES),
}
_UNUSED = dict.fromkeys(BATCH_KEYS, "none") | {"floors": "total"}
_ORDER = ("environment", "sizes", "horizon", "policy", "beta", "delta", "merit", *BATCH_KEYS)


def describe(config: Config) -> dict[str, str]:
    """The text of each setting that the configuration uses."""
    settings = config.settings
    shares = [share_text(share) for share in settings.beta]
    described = {
        "environment": config.environment.name,
        "sizes": "+".join(map(str, config.environment.sizes)),
        "horizon": f"{settings.horizon:,}",
        "policy": settings.policy,
        "beta": shares[0] if len(set(shares)) == 1 else f"({', '.join(shares)})",
        "delta": settings.delta and short(settings.delta),
        "merit": settings.merit,
        "confidence": settings.confidence,
        "optimism": settings.optimism,
        "refresh": None if settings.refresh is None else short(settings.refresh),
        "mean_range": settings.mean_range and "–".join(map(short, settings.mean_range)),
        "batch": settings.batch and re.sub(r"(?<![.\d])\d+$", _with_commas, settings.batch),
        "floors": settings.floors,
        "half_life": settings.half_life and f"{settings.half_life:,.15g}",
        "wait": None if settings.wait is None else f"{settings.wait:,}",
    }
    for role, code in ("policy", settings.policy_code), ("merit", settings.merit_code):
        for name, value in (code.params if code else {}).items():
            described[f"{role}.{name}"] = json.dumps(value, ensure_ascii=False)
    return {key: text for key, text in described.items() if isinstance(text, str)}


def describe_all(configs: Sequence[Config]) -> list[dict[str, str]]:
    """Where some use a batch or a remedy, the others that could are said to go without."""
    described = [describe(config) for config in configs]
    used = [key for key in _UNUSED if any(key in settings for settings in described)]
    for config, settings in zip(configs, described, strict=True) if used else ():
        takes = keys_used_by(config.settings.policy_code or config.settings.policy)
        settings |= {key: settings.get(key, _UNUSED[key]) for key in used if key in takes}
    return described


def _with_commas(digits: re.Match[str]) -> str:
    return f"{int(digits[0]):,}"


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
    return _SYMBOLS.get(key, key.removeprefix("policy.").replace("merit.", "merit "))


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


def world_lines(environment: Environment) -> Iterator[str]:
    """What happens in it, in words."""
    if environment.periods > 1:
        yield f"its history is replayed in {environment.periods:,} periods"
    if environment.is_uncertain:
        yield "each seed draws the means from what the data leaves possible"
    for change, what in (
        (environment.drift, "takes a new mean"),
        (environment.absence, "is away for the next shift"),
    ):
        if change:
            chance = f"{100 * change.share:.6g}"
            yield f"every {change.every:,} rounds, each arm {what} with a chance of {chance}%"
    if delay := environment.delay:
        success, failure = map(_arrival, delay)
        is_split = success != failure
        yield f"successes {success} and failures {failure}" if is_split else f"rewards {success}"


def _arrival(lag: Lag) -> str:
    if lag.rounds in (0, NEVER):
        return "never arrive" if lag.rounds else "arrive at once"
    return f"arrive {lag.rounds:,.0f} rounds late{' on average' * lag.is_exponential}"
