"""`bfray.compiled` and `bfray.remembers`. They only mark a function, which stays a plain one."""

import inspect
from collections.abc import Callable, Mapping
from functools import update_wrapper
from numbers import Integral
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.common.numbers import shown

Function = TypeVar("Function", bound=Callable[..., Any])
Shape = tuple[str | int, ...]

_COMPILED = "__bfray_compiled__"
_MEMORY = "__bfray_memory__"
_MOST_NUMBERS = 10**8  # in one array


def compiled(function: Function) -> Function:
    """Have Numba compile your policy, world or metric `function` into the engine.

    The helpers that it calls are compiled with it, and an index out of range raises an error.
    Called directly, it is still the same Python function.
    """
    return _marked(function, "compiled", _COMPILED, True)


def remembers(**shapes: str | int | Shape) -> Callable[[Function], Function]:
    """Give your policy, world or metric arrays that it may write to, and that outlast its calls.

    Each keyword in `shapes` names a parameter of the function, which gets an array of floats that
    starts as zeros. A shape is "arms", "groups", a number, or a tuple of those. The arrays are
    checkpointed in a sweep, and stored by a live allocator.

    >>> @remembers(queue="arms", gram=(3, 3))
    ... def mine(seen, queue, gram): ...
    """
    checked = {name: _read_shape(name, shape) for name, shape in shapes.items()}

    def mark(function: Function) -> Function:
        marked = _marked(function, "remembers", _MEMORY, {**memory_shapes(function), **checked})
        parameters = list(inspect.signature(function).parameters.values())[1:]
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            for name in checked.keys() - {parameter.name for parameter in parameters}:
                raise InputError(
                    f"{function.__name__} remembers {name}, and has no parameter of that name "
                    "after its first. Add one"
                )
        return marked

    return mark


def is_compiled(function: object) -> bool:
    return getattr(function, _COMPILED, False) is True


def memory_shapes(function: object) -> Mapping[str, Shape]:
    """Give the shape of each array that the function remembers, by its name."""
    return cast(Mapping[str, Shape], getattr(function, _MEMORY, {}))


def new_memory(function: object, arms: int, groups: int) -> dict[str, Floats]:
    """Make the arrays that the function remembers, as they are before its first call."""
    lengths: dict[str | int, int] = {"arms": arms, "groups": groups}
    memory = {}
    for name, shape in memory_shapes(function).items():
        sizes = [lengths[axis] if isinstance(axis, str) else axis for axis in shape]
        if np.prod(sizes, dtype=float) > _MOST_NUMBERS:
            raise InputError(
                f"the memory {name} would have the shape {tuple(sizes)}, past the limit of "
                f"{_MOST_NUMBERS:,} numbers. Make it smaller"
            )
        memory[name] = np.zeros(sizes)
    return memory


def _read_shape(name: str, shape: object) -> Shape:
    axes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    for axis in axes or [None]:
        is_length = isinstance(axis, Integral) and not isinstance(axis, bool) and int(axis) > 0
        if not is_length and not (isinstance(axis, str) and axis in ("arms", "groups")):
            raise InputError(
                f'remembers: {name} = {shown(shape)} is not a shape. Write "arms", "groups", a '
                'whole number from 1, or a tuple of those, such as ("arms", 3)'
            )
    return tuple(axis if isinstance(axis, str) else int(axis) for axis in axes)


def _marked(function: Function, decorator: str, attribute: str, value: object) -> Function:
    """Mark a copy, so that `fast = bfray.compiled(mine)` leaves `mine` as it was."""
    plain = getattr(function, "py_func", function)  # Numba's own decorator keeps it there.
    if not isinstance(plain, FunctionType):
        raise InputError(
            f"bfray.{decorator} is for a plain function, and {shown(function)} is not one. "
            "Put it directly above a `def`"
        )
    copy = FunctionType(
        plain.__code__, plain.__globals__, plain.__name__, plain.__defaults__, plain.__closure__
    )
    copy.__kwdefaults__ = plain.__kwdefaults__
    update_wrapper(copy, plain)
    setattr(copy, attribute, value)
    return cast(Function, copy)
