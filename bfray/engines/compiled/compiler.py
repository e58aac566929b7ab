"""How the engines are compiled and where they are cached."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from types import FunctionType
from typing import Any, NamedTuple, TypeVar, cast

import numba
from llvmlite import ir
from numba.core.caching import InTreeCacheLocator
from numba.extending import intrinsic, overload, register_jitable

from bfray.bandit.random import uniform
from bfray.engines.cache import kernel_cache, uncached
from bfray.engines.compiled.references import type_of

try:
    from bfray.engines.compiled import pipelines

    _INNER_PIPELINE: dict[str, Any] = {"pipeline_class": pipelines.InnerFunction}
    _INLINED_PIPELINE: dict[str, Any] = {"pipeline_class": pipelines.InlinedFunction}
    _ENTRY_PIPELINE: dict[str, Any] = {"pipeline_class": pipelines.EntryPoint}
    _BRIEF_PIPELINE: dict[str, Any] = {"pipeline_class": pipelines.BriefEntryPoint}
except (ImportError, AttributeError):  # Numba has moved what they use, so compiling is slower.
    _INNER_PIPELINE = {"forceinline": False}
    _INLINED_PIPELINE = {"forceinline": True}
    _ENTRY_PIPELINE = _BRIEF_PIPELINE = {}

Function = TypeVar("Function", bound=Callable[..., Any])

_AS_WRITTEN = {"error_model": "numpy"}  # Such a function may allocate if its caller may.
# The kernel allocates nothing, so it can do without reference counts on its arrays.
_KERNEL = _AS_WRITTEN | {"_nrt": False}
_SMALL_BYTECODE = 300  # a shorter function is compiled into its callers
_registered: set[object] = set()
_loaded: list[object] = []  # Their machine code must stay loaded.


def hot(function: Function) -> Function:
    """Compile `function` into each of its callers."""
    return cast(Function, register_jitable(**_KERNEL, **_INLINED_PIPELINE)(function))


def view(function: Function) -> Function:
    """As `hot`, for a function that returns a slice, which needs inlining before typing."""
    return cast(
        Function,
        register_jitable(inline="always", _nrt=True, **_INNER_PIPELINE)(function),
    )


def cold(function: Function) -> Function:
    """Compile `function` for callers in the kernel."""
    return cast(Function, register_jitable(**_KERNEL, **_INNER_PIPELINE)(function))


def compile_as_written(*functions: Callable[..., Any]) -> None:
    """Let compiled code call these plain functions, and those that they call in turn."""
    for function in functions:
        if isinstance(function, FunctionType) and function not in _registered:
            _registered.add(function)
            is_small = len(function.__code__.co_code) < _SMALL_BYTECODE
            pipeline = _INLINED_PIPELINE if is_small else _INNER_PIPELINE
            register_jitable(**_AS_WRITTEN, **pipeline)(function)
            compile_as_written(*map(function.__globals__.get, function.__code__.co_names))  # type: ignore[arg-type]


def compiled_form_of(plain: Callable[..., Any]) -> Callable[[Function], Function]:
    """Compiled code that calls `plain` gets the decorated function instead."""

    def register(function: Function) -> Function:
        _registered.add(plain)
        options = _AS_WRITTEN | _INNER_PIPELINE
        overload(plain, jit_options=options, strict=False)(lambda *_arguments: function)
        return function

    return register


def allocating(function: Function) -> Function:
    """As `cold`, for a function that makes arrays of its own and returns none of them."""
    return cast(Function, register_jitable(**_AS_WRITTEN, _nrt=True, **_INNER_PIPELINE)(function))


def entry_point(function: Function, is_brief: bool = False) -> Function:
    """Compile `function` for callers in Python, at its first call, and keep it on disk.

    A brief one keeps the interpreter's lock, which takes longer to let go of than it runs.
    """
    pipeline = _BRIEF_PIPELINE if is_brief else _ENTRY_PIPELINE
    options = _KERNEL | {"nogil": not is_brief} | pipeline
    return cast(Function, _cached(numba.njit(**options)(function)))


class Program(NamedTuple):
    address: int  # for `call_at`
    call: Callable[..., Any]  # for Python


def compile_apart(function: Callable[..., Any], *example: object) -> Program:
    """Compile `function` now for the example's types, and keep it on disk. It may allocate."""
    signature = tuple(map(type_of, example))
    options = _AS_WRITTEN | {"nogil": True} | _ENTRY_PIPELINE
    compiled = _cached(numba.njit(**options)(function))
    call = compiled_for(compiled, *example)
    result = compiled.overloads[signature]
    return Program(result.library.get_pointer_to_function(result.fndesc.llvm_func_name), call)


def compiled_for(function: Any, *example: object) -> Any:
    """An entry point, compiled now and called without Numba's slow look at each argument's type.

    So its arguments must have the example's types, down to each array's layout.
    """
    _loaded.append(function)
    return function.compile(tuple(map(type_of, example)))


def renamed(function: Function, name: str) -> Function:
    """Copy a function under another name, so that its machine code gets cache files of its own."""
    copy = FunctionType(function.__code__, function.__globals__, name, None, function.__closure__)
    copy.__qualname__ = name
    return cast(Function, copy)


def called_by_reference(function: Function) -> Function:
    """Make an entry point that is compiled for its first call's types, which must not change."""
    compiled: list[Callable[..., Any]] = []

    @wraps(function)
    def call(*arguments: object) -> Any:
        if not compiled:
            compiled.append(compiled_for(entry_point(function), *arguments))
        return compiled[0](*arguments)

    return cast(Function, call)


def _cached(compiled: Any) -> Any:
    config: Any = numba.config
    previous = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.{CacheLocator.__name__}"
    try:
        # The first means that Numba cannot write to the cache.
        with suppress(RuntimeError, AttributeError):
            compiled.enable_caching()
            compiled._cache.save_overload = _or_warn(compiled._cache.save_overload)
    finally:
        config.CACHE_LOCATOR_CLASSES = previous
    return compiled


def _or_warn(save: Callable[..., None]) -> Callable[..., None]:
    def save_if_possible(*arguments: object) -> None:
        try:
            save(*arguments)
        except OSError as error:
            logging.getLogger("bfray.plugins").warning(uncached(error))

    return save_if_possible


@intrinsic  # type: ignore[untyped-decorator]
def call_at(_context: Any, address: Any, argument: Any) -> Any:
    """Call a function from `compile_apart`, which returns nothing. Its exceptions pass through."""

    def generate(target: Any, builder: Any, _signature: Any, values: Any) -> Any:
        convention = target.call_conv
        kind = convention.get_function_type(numba.none, [argument])
        function = builder.inttoptr(values[0], kind.as_pointer())
        status, _ = convention.call_function(builder, function, numba.none, [argument], values[1:])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return target.get_dummy_value()

    return numba.none(address, argument), generate


@intrinsic  # type: ignore[untyped-decorator]
def call_merit(_context: Any, address: Any, _mean: Any) -> Any:
    """Call the C function at `address`, so that one cached kernel serves every user's merit."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()]).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [arguments[1]])

    return numba.float64(address, numba.float64), generate


@intrinsic  # type: ignore[untyped-decorator]
def pick(_context: Any, condition: Any, first: Any, _second: Any) -> Any:
    """`first if condition else second`, never as a branch: for conditions that are a coin toss."""

    def generate(_target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return first(condition, first, first), generate


class CacheLocator(InTreeCacheLocator):  # type: ignore[misc]
    """Goes by content alone, so that every install and every job's upload share one compile."""

    def get_cache_path(self) -> str:
        return str(kernel_cache())

    def get_source_stamp(self) -> str:
        """The folder's name holds the hash of the source. Some versions of Numba go by its time."""
        return kernel_cache().name


compile_as_written(uniform)  # Both engines draw with it.
