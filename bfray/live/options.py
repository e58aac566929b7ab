"""An allocator's keywords, checked: a sweep's settings, and those that only live use has."""

import inspect
import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from bfray.bandit.policies import POLICIES
from bfray.bandit.shares import share_text
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_SEED
from bfray.common.numbers import short, shown, whole
from bfray.engines.settings import DEFAULTS, Settings, read_setting, read_settings
from bfray.plugins.code import UserCode
from bfray.plugins.find import as_policy, find_code, names_code, parameters_of

_DEFAULTS = DEFAULTS | {
    "horizon": 1_000_000,
    "seed": None,
    "max_pending": 100_000,
    "policy_params": None,
}


class Span(NamedTuple):
    """So many rounds, or so many seconds."""

    length: float
    is_time: bool


@dataclass(frozen=True)
class Options:
    settings: Settings  # without `half_life` and `wait`, which may be times
    half_life: Span | None
    wait: Span | None
    seed: int
    max_pending: int

    @property
    def needs_a_function(self) -> bool:
        return bool(self.settings.needs_a_function or self.half_life or self.wait)

    @property
    def function(self) -> Callable[..., Any] | None:
        """The policy, if it was passed as an object."""
        code = self.settings.policy_code
        return code.function if isinstance(code, _Passed) else None

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {"settings": self.settings.to_json()}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Options":
        half_life, wait = (saved[key] and Span(*saved[key]) for key in ("half_life", "wait"))
        settings = Settings.from_json(saved["settings"])
        return cls(settings, half_life, wait, saved["seed"], saved["max_pending"])

    def keywords(self) -> dict[str, Any]:
        """From which `read_options` would make these."""
        settings = self.settings
        used = {k: v for k, v in vars(settings).items() if k in _DEFAULTS and v is not None}
        for key, span in (("half_life", self.half_life), ("wait", self.wait)):
            used[key] = span and (timedelta(seconds=span.length) if span.is_time else span.length)
        return used | {
            "policy": settings.policy_code or settings.policy,
            "merit": settings.merit_code or settings.merit,
            "floors": settings.floors or "total",
            "seed": self.seed,
            "max_pending": self.max_pending,
        }


@dataclass(frozen=True)
class _Passed(UserCode):
    """A function passed as an object. Only its name can be stored."""

    function: Any = None

    def load(self) -> Any:
        return self.function

    def to_json(self) -> dict[str, Any]:
        return UserCode(self.reference, {}, True, self.params, True).to_json()


def read_options(groups: Sequence[str], given: Mapping[str, Any]) -> Options:
    for key in given.keys() - _DEFAULTS.keys():
        raise unknown("keyword", key, _DEFAULTS)
    values: dict[str, Any] = _DEFAULTS | dict(given)
    half_life, wait = (_read_span(key, values.pop(key)) for key in ("half_life", "wait"))
    with located("seed"):
        seed = values.pop("seed")
        seed = secrets.randbits(63) if seed is None else whole(seed, 0, MAX_SEED)
    with located("max_pending"):
        max_pending = whole(values.pop("max_pending"), 1, 10**9)
    with located("policy"):
        values["policy"] = _read_policy(values["policy"], values.pop("policy_params"))
    if names_code(values["merit"]):
        values["merit"] = find_code(str(values["merit"]), Path.cwd())
    return Options(read_settings(groups, **values), half_life, wait, seed, max_pending)


def agreed_options(
    place: object, stored: Options, groups: Sequence[str], given: Mapping[str, Any], run_code: bool
) -> Options:
    """The stored options, if `given` contradicts none and their code may run."""
    for role in ("policy", "merit"):
        code = getattr(stored.settings, f"{role}_code")
        if code and role not in given and not run_code:
            raise InputError(
                f"{place} holds the code of the {role} {code.reference}. "
                "If you trust the file, pass run_code=True"
            )
    old = stored.keywords()
    stated = {key: value for key, value in given.items() if key != "seed" or value is not None}
    if (code := stored.settings.policy_code) and names_code(given.get("policy")):
        old["policy_params"] = code.params or None
    options = read_options(groups, old | stated)
    before, after = _described(stored), _described(options)
    for key in ["policy"] if before["policy"] != after["policy"] else before | after:
        if before.get(key) != after.get(key) and key in before.keys() & after.keys():
            difference = f"{key} = {before[key]}, not {after[key]}"
            raise InputError(
                f"{place} was made with {'other ' + key if 'code' in key else difference}. "
                "Leave that setting out to use the file's, or start another file"
            )
    code = options.settings.policy_code
    if code and not options.function:
        try:
            code.load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"{place} needs the policy {code.reference}, which cannot be imported ({error}). "
                "Pass the function as policy="
            ) from None
    return options


def _described(options: Options) -> dict[str, str]:
    texts = {"batch": "none"}
    for key, value in options.keywords().items():
        if isinstance(value, UserCode):
            texts[f"code for {value.reference}"] = json.dumps(value.sources, sort_keys=True)
            texts[f"{key}_params"] = json.dumps(value.params, sort_keys=True)
            value = value.reference
        elif key == "beta":
            value = f"[{', '.join(map(share_text, value))}]"
        texts[key] = (
            short(value) if isinstance(value, float) else str(value).replace("None", "none")
        )
    return texts


def _read_span(key: str, value: object) -> Span | None:
    if not isinstance(value, timedelta):
        rounds = read_setting(key, value, ())
        return None if rounds is None else Span(rounds, False)
    if value <= timedelta(0):
        raise InputError(f"{key}: {value} is not allowed. Use a time above 0")
    return Span(value.total_seconds(), True)


def _read_policy(policy: Any, params: Mapping[str, Any] | None) -> Any:
    if isinstance(policy, str) and policy in POLICIES and POLICIES[policy].knows_the_means:
        raise InputError(
            f"{policy} is told the true means, so it can only be simulated. "
            'Use "bf-mean", which learns them'
        )
    if is_new := names_code(policy):
        policy = as_policy(_code_of(policy))
        if policy.sources:
            parameters_of(policy, "policy", [])
        policy.load()  # a failed import is raised here, with its traceback
    if not isinstance(policy, UserCode):
        if params:
            raise InputError(f"{shown(policy)} takes no policy_params. Remove them")
        return policy
    if not policy.is_function:
        raise InputError(
            f"{policy.reference} is a class, and an allocator runs functions. "
            "Write it as a function of `seen`, or call your class directly"
        )
    if params is not None:
        try:
            policy = replace(policy, params=dict(json.loads(json.dumps(params))))
        except (TypeError, ValueError):
            raise InputError("policy_params must be a dict of numbers, text or lists") from None
    if is_new:
        try:
            inspect.signature(policy.load()).bind(None, **policy.params)
        except TypeError as error:
            raise InputError(
                f"{policy.reference} cannot be called with `seen` and {policy.params}: {error}. "
                "Give its other arguments in policy_params"
            ) from None
    return policy


def _code_of(policy: Any) -> UserCode:
    if isinstance(policy, str):
        return find_code(policy, Path.cwd())
    name = getattr(policy, "__qualname__", f"<{type(policy).__name__}>")
    module = str(policy.__module__).replace("__mp_main__", "__main__")  # in a spawned process
    return _Passed(f"{module}:{name}", {}, True, function=policy)
