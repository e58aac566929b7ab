"""Saving a user's policy as arrays and JSON, without a pickle."""

import json
import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Mapping
from enum import Enum
from fractions import Fraction
from types import BuiltinFunctionType, FunctionType, MethodType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.protocol import Policy, Problem

_TREE = "user_attributes"
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "deque": deque}
_MAPPINGS = (dict, defaultdict, Counter, OrderedDict)
# Not saved: a new policy must hold the same ones in the same places.
_FIXED = (Problem, Enum, type, FunctionType, MethodType, BuiltinFunctionType, np.ufunc)


class UnsavableError(Exception):
    """The policy holds something that cannot be saved, so its runs have no checkpoints."""


def save_attributes(policy: object, problem: Problem) -> dict[str, NDArray[Any]]:
    """The policy's attributes and the problem's generator."""
    saver = _Saver(type(policy).__module__.partition(".")[0])
    try:
        tree = saver.encode([problem.rng, policy])
    except RecursionError:
        raise UnsavableError("objects nested too deeply") from None
    return saver.arrays | {_TREE: np.frombuffer(json.dumps(tree).encode(), np.uint8)}


def restore_attributes(policy: object, problem: Problem, saved: Mapping[str, NDArray[Any]]) -> None:
    """Put saved attributes into a policy that has just been built."""
    _Loader(saved).decode(json.loads(saved[_TREE].tobytes()), [problem.rng, policy])


class _Saver:
    """Turns a value into `[kind, content]`. An object met again is saved as a reference."""

    def __init__(self, own_package: str) -> None:
        self.arrays: dict[str, NDArray[Any]] = {}
        self._own_package = own_package
        self._numbers: dict[int, int] = {}
        self._alive: list[object] = []  # an id is only unique while its object lives

    def encode(self, value: Any) -> list[Any]:
        if isinstance(value, np.generic):
            return ["scalar", self._keep(np.array(value))]
        if value is None or type(value) in (bool, int, float, str):
            return ["plain", value]
        if type(value) is range:
            return ["range", [value.start, value.stop, value.step]]
        if type(value) is Fraction:
            return ["fraction", str(value)]
        if type(value) is tuple:
            return ["tuple", [self.encode(item) for item in value]]
        if id(value) in self._numbers:
            return ["again", self._numbers[id(value)]]
        self._numbers[id(value)] = len(self._alive)
        self._alive.append(value)
        return self._encode_mutable(value)

    def _encode_mutable(self, value: Any) -> list[Any]:
        if type(value) is np.ndarray:
            return ["array", self._keep(value.copy())]
        if isinstance(value, np.random.Generator):
            return ["generator", self.encode(value.bit_generator.state)]
        if type(value) is random.Random:
            return ["random", self.encode(value.getstate())]
        if type(value) in (list, deque):
            return [type(value).__name__, [self.encode(item) for item in value]]
        if type(value) in _MAPPINGS:
            pairs = [[self.encode(key), self.encode(item)] for key, item in value.items()]
            return [type(value).__name__, pairs]
        has_state = isinstance(value, FunctionType) and value.__closure__ and self._is_own(value)
        if isinstance(value, _FIXED) and not has_state:
            return ["rebuilt", _identity(value)]
        bases = [base for base in type(value).__mro__ if base.__module__ not in ("abc", "typing")]
        is_plain = all(self._is_own(base) or base is Policy for base in bases[:-1])
        if is_plain and hasattr(value, "__dict__") and not getattr(value, "__slots__", ()):
            fields = {name: self.encode(item) for name, item in vars(value).items()}
            return ["object", [type(value).__qualname__, fields]]
        raise UnsavableError(f"a {type(value).__name__}")

    def _is_own(self, definition: Any) -> bool:
        return bool(definition.__module__.partition(".")[0] == self._own_package)

    def _keep(self, array: NDArray[Any]) -> str:
        if array.dtype.hasobject:
            raise UnsavableError("an array of objects")
        name = f"user_array_{len(self.arrays)}"
        self.arrays[name] = array
        return name


def _identity(value: Any) -> str:
    """Tells one function, class or enum member from another."""
    line = getattr(getattr(value, "__code__", None), "co_firstlineno", "")
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    return f"{type(value).__name__} {value.name if isinstance(value, Enum) else name} {line}"


class _Loader:
    """Fills in what `__init__` made where it can, so that views and shared objects stay linked."""

    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._arrays = arrays
        self._seen: list[Any] = []

    def decode(self, saved: list[Any], fresh: Any) -> Any:
        kind, content = saved
        match kind:
            case "plain":
                return content
            case "scalar":
                return self._arrays[content][()]
            case "range":
                return range(*content)
            case "fraction":
                return Fraction(content)
            case "tuple":
                return tuple(self._items(content, fresh))
            case "again":
                return self._seen[content]
        target = self._target(kind, content, fresh)
        self._seen.append(target)
        self._fill(target, kind, content)
        return target

    def _target(self, kind: str, content: Any, fresh: Any) -> Any:
        if kind == "rebuilt":
            if _identity(fresh) != content:
                raise ValueError(f"the policy has switched to the {content.strip()}")
            return fresh
        if any(fresh is other for other in self._seen):
            fresh = None  # shared at first, but no longer
        if kind == "array":
            array = self._arrays[content]
            fits = type(fresh) is np.ndarray and fresh.flags.writeable
            fits = fits and (fresh.shape, fresh.dtype) == (array.shape, array.dtype)
            return fresh if fits else np.empty_like(array)
        if kind in ("list", "dict") and type(fresh).__name__ != kind:
            return [] if kind == "list" else {}
        if fresh is None or (kind == "object" and type(fresh).__qualname__ != content[0]):
            raise ValueError(f"it holds a {kind} that the policy's __init__ does not make")
        return fresh

    def _fill(self, target: Any, kind: str, content: Any) -> None:
        if kind == "array":
            target[...] = self._arrays[content]
        elif kind == "generator":
            target.bit_generator.state = self.decode(content, None)
        elif kind == "random":
            target.setstate(self.decode(content, None))
        elif kind in _SEQUENCES:
            items = self._items(content, target)
            target.clear()
            target.extend(items)
        elif kind == "object":
            before = dict(vars(target))
            vars(target).clear()
            for name, item in content[1].items():
                vars(target)[name] = self.decode(item, before.get(name))
        elif kind != "rebuilt":
            before = dict(target)
            target.clear()
            for saved_key, item in content:
                key = self.decode(saved_key, None)
                target[key] = self.decode(item, before.get(key))

    def _items(self, content: list[Any], fresh: Any) -> list[Any]:
        before = dict(enumerate(fresh)) if type(fresh).__name__ in _SEQUENCES else {}
        return [self.decode(item, before.get(i)) for i, item in enumerate(content)]
