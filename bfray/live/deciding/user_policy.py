"""An allocator's `policy`: a built-in one's name, or a user's function."""

import importlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from bfray.bandit.policies import POLICIES
from bfray.common.errors import InputError
from bfray.common.numbers import shown
from bfray.plugins.code import UserCode
from bfray.plugins.decorators import memory_shapes
from bfray.plugins.find import as_policy, find_code, names_code, parameters_of


@dataclass(frozen=True)
class PassedFunction(UserCode):
    """This function was passed as an object, so only its name can be stored."""

    function: Any = None

    def load(self) -> Any:
        return self.function

    def to_json(self) -> dict[str, Any]:
        return UserCode(self.reference, {}, True, self.params, True).to_json()


@dataclass(frozen=True)
class _AsInstalled(UserCode):
    def load_module(self) -> ModuleType:
        return importlib.import_module(self.module)


def as_now_installed(code: UserCode | None) -> UserCode | None:
    """Let stored code that is installed be imported as it is now.

    An allocator outlives versions of a user's package, and holds no copy of it to fall back on.
    """
    if code is None or not code.installed or isinstance(code, PassedFunction):
        return code
    return _AsInstalled(**vars(code))


def read_policy(policy: Any, params: Mapping[str, Any] | None) -> Any:
    if isinstance(policy, str) and policy in POLICIES and POLICIES[policy].knows_the_means:
        raise InputError(
            f"{policy} is told the true means, so it can only be simulated. "
            'Use "bf-eb", which learns them'
        )
    if is_new := names_code(policy):
        policy = as_policy(_code_of(policy))
        if policy.sources:
            parameters_of(policy, "policy", [])
        policy.load()  # A failed import is raised here, with its traceback.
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
        _check_call(policy)
    return policy


def _check_call(policy: UserCode) -> None:
    """Refuse a function that cannot take `seen`, its parameters and its memory."""
    function = policy.load()
    memory = dict.fromkeys(memory_shapes(function))
    for name in memory.keys() & policy.params.keys():
        raise InputError(f"{policy.reference} remembers {name}. Take it out of policy_params")
    try:
        inspect.signature(function).bind(None, **policy.params, **memory)
    except TypeError as error:
        raise InputError(
            f"{policy.reference} cannot be called with `seen` and {policy.params}: {error}. "
            "Give its other arguments in policy_params"
        ) from None


def _code_of(policy: Any) -> UserCode:
    if isinstance(policy, str):
        return find_code(policy, Path.cwd())
    name = getattr(policy, "__qualname__", f"<{type(policy).__name__}>")
    module = str(policy.__module__).replace("__mp_main__", "__main__")  # in a spawned process
    return PassedFunction(f"{module}:{name}", {}, True, function=policy)
