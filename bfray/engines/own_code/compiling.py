"""Compiling a function that is marked with `bfray.compiled`, so that the engine can call it.

A small caller is written for each function. It takes the function's parameters and memory from
arrays, so a new value compiles nothing. The machine code is cached under a digest of the function.
"""

import hashlib
import inspect
import linecache
import re
import warnings
from collections import namedtuple
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from filelock import FileLock
from numba.extending import intrinsic

from bfray.bandit.protocol import RunState
from bfray.common.errors import InputError
from bfray.common.numbers import shown
from bfray.engines.batches.changes import Changes
from bfray.engines.cache import kernel_cache
from bfray.engines.compiled.asking import PolicyRequest, take_answer
from bfray.engines.compiled.compiler import compile_apart
from bfray.engines.compiled.references import new_generator_addresses, point_at_generator, type_of
from bfray.engines.own_code.compiled_forms import as_array, take_arms
from bfray.engines.own_code.function import OwnFunction, read_only
from bfray.engines.own_code.helpers import CompilableCopy
from bfray.engines.own_code.world import WorldFunction
from bfray.plugins.installed import is_library

_POLICY_CALLER = """
def call(request):
    held = arguments_at(request.context[0].arguments)
    weights, free = function(request.seen, {arguments})
    take_answer(request, as_array(weights), as_array(free))
"""
_WORLD_CALLER = """
def call(changes):
    held = arguments_at(changes.addresses[0].arguments)
    take_arms(changes, held.features, function(held.first, {arguments}))
"""
_METRIC_CALLER = """
def call(held):
    return float(function(held.first, {arguments}))
"""

_compiled: dict[str, Any] = {}  # by the caller's digest


class CallArguments(NamedTuple):
    """This is what a caller reads. It must be kept alive for as long as it may be called."""

    first: Any  # the function's first argument, unless that is `seen`
    features: Any
    arguments: Any  # a NamedTuple of its parameters and its memory


def address_policy(
    request: PolicyRequest, function: OwnFunction, rng: np.random.Generator
) -> CallArguments:
    """Make the request one for this policy. The caller must keep the result and `rng` alive."""
    held = CallArguments(None, None, _arguments(function))
    request.context["address"] = _compile(function, _POLICY_CALLER, held, request).address
    request.context["arguments"] = id(held)
    point_at_generator(request.seen.rng, rng)  # type: ignore[arg-type]
    return held


def address_world(changes: Changes, world: WorldFunction) -> CallArguments:
    """Have the engine call this world itself. The caller must keep the result alive."""
    rng = new_generator_addresses()
    point_at_generator(rng, world.rng)
    features = np.zeros((len(world.means), 0)) if world.features is None else world.features
    held = CallArguments(
        world.shown(changes.call["at"][0, ...], rng), features, _arguments(world.own)
    )
    changes.addresses["function"] = _compile(world.own, _WORLD_CALLER, held, changes).address
    changes.addresses["arguments"] = id(held)
    return held


def compiled_metric(function: OwnFunction, state: RunState) -> Callable[[object], float]:
    """Give what takes the metric from `state`, whose arrays follow the run."""
    held = CallArguments(state, None, _arguments(function))
    call = _compile(function, _METRIC_CALLER, held, held).call
    return lambda _: float(call(held))


def _is_written_in(value: object) -> bool:
    """Text and None cannot stand in an array, so they are compiled in."""
    return value is None or isinstance(value, str)


def _arguments(function: OwnFunction) -> Any:
    declared = inspect.signature(function.plain).parameters
    # A parameter that is left to its default is passed too, so that giving it compiles nothing.
    defaults = {
        name: parameter.default
        for name, parameter in declared.items()
        if type(parameter.default) in (bool, int, float) and name not in function.memory
    }
    arrays = {
        name: _as_array(function, name, value, declared.get(name))
        for name, value in (defaults | function.params).items()
        if not _is_written_in(value)
    }
    arrays |= function.memory
    names = tuple(sorted(arrays))
    return _tuple_with(names)(*(arrays[name] for name in names))


@cache
def _tuple_with(names: tuple[str, ...]) -> Any:
    return namedtuple("Arguments", [f"the_{name}" for name in names])


def _as_array(function: OwnFunction, name: str, value: object, declared: Any) -> Any:
    """A whole number stays one, unless the parameter's default or annotation says it is a float."""
    array = np.array(None)
    with suppress(ValueError):  # The lists are of unequal lengths.
        array = np.array(value)
    if array.dtype.kind not in "bif":
        raise InputError(
            f"{function.place} is compiled, and cannot take {name} = {shown(value)}. Give it a "
            "number, text, a boolean, or a list of numbers"
        )
    is_float = declared and (
        type(declared.default) is float or declared.annotation in (float, "float")
    )
    return read_only(array.astype(np.float64) if is_float else array)


def _compile(function: OwnFunction, template: str, held: CallArguments, argument: object) -> Any:
    passed = [
        f"{field.removeprefix('the_')}=held.arguments.{field}" for field in held.arguments._fields
    ]
    passed += [
        f"{name}={value!r}" for name, value in function.params.items() if _is_written_in(value)
    ]
    text = template.format(arguments=", ".join(passed))
    copy = _copy_of(function.plain)
    held_type = type_of(held)
    digest = hashlib.sha256(f"{copy.digest} {text} {held_type}".encode()).hexdigest()[:24]
    if digest not in _compiled:
        scope: dict[str, Any] = {"__name__": __name__, "function": copy.function}
        scope |= {"take_answer": take_answer, "take_arms": take_arms, "as_array": as_array}
        scope["arguments_at"] = _cast_to(held_type)
        exec(compile(text, __file__, "exec"), scope)
        scope["call"].__qualname__ = f"own_{digest}"  # It names the cache files.
        with _one_process_at_a_time(digest), warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            try:
                _compiled[digest] = compile_apart(scope["call"], argument)
            except Exception as error:  # Numba refuses code in many ways.
                raise _refusal(function, error) from None
    return _compiled[digest]


@lru_cache(maxsize=64)
def _copy_of(function: Any) -> CompilableCopy:
    return CompilableCopy(function)


@contextmanager
def _one_process_at_a_time(digest: str) -> Iterator[None]:
    lock = FileLock(kernel_cache() / f"own-{digest}.lock")
    with suppress(OSError):  # The compiler itself warns of a full disk.
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _cast_to(kind: Any) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def arguments_at(_context: Any, address: Any) -> Any:
        def generate(target: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], target.get_value_type(kind))

        return kind(address), generate

    return arguments_at


def _refusal(function: OwnFunction, error: Exception) -> InputError:
    """Cut Numba's pages down to the user's line and the first reason."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    reason = _reason(text)
    place = function.place
    for file, number in re.findall(r'File "(.+?)", line (\d+)', text):
        if not is_library(file) and (line := linecache.getline(file, int(number)).strip()):
            place = f"{function.code.reference} ({file}, line {number}: {line})"
            break
    return InputError(
        f"Numba cannot compile {place}. {reason.rstrip('.:')}. Keep to the NumPy that Numba knows, "
        "or remove @bfray.compiled"
    )


def _reason(text: str) -> str:
    # The last is how Numba fails on `+=` for an array that is read-only.
    if re.search(
        r"setitem\(readonly|[Cc]annot modify|'NoneType' object has no attribute 'args'", text
    ):
        return "It writes to an array that it was given. Work on a copy, or use bfray.remembers"
    if found := re.search(
        r"No implementation of function Function\(.*?\) found for signature:\s*>>> (.*)", text
    ):
        return f"It has no {found[1][:200]}"
    lines = (line.strip() for line in text.splitlines())
    reason = next((line for line in lines if line and not line.startswith("Failed in")), "")
    return re.sub(r"_[0-9a-f]{10}\b", "", reason)[:300]
