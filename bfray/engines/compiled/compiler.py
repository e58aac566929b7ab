"""How the kernel is compiled and where it is cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import InTreeCacheLocator
from numba.extending import intrinsic, register_jitable

from bfray.engines.cache import kernel_cache
from bfray.engines.compiled.link_only import LinkOnly

Function = TypeVar("Function", bound=Callable[..., Any])

# The kernel allocates nothing, so it can do without reference counts on its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_INNER = _OPTIONS | {"pipeline_class": LinkOnly}


def hot(function: Function) -> Function:
    """Compile `function` into each of its callers."""
    return cast(Function, register_jitable(forceinline=True, **_INNER)(function))


def view(function: Function) -> Function:
    """As `hot`, for a function that returns a slice, which needs inlining before typing."""
    return cast(
        Function, register_jitable(inline="always", _nrt=True, pipeline_class=LinkOnly)(function)
    )


def cold(function: Function) -> Function:
    """Compile `function` for callers in the kernel."""
    return cast(Function, register_jitable(forceinline=False, **_INNER)(function))


def entry_point(function: Function) -> Function:
    """Compile `function` for callers in Python, at its first call, and keep it on disk."""
    config: Any = numba.config
    previous = config.CACHE_LOCATOR_CLASSES
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.{CacheLocator.__name__}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        config.CACHE_LOCATOR_CLASSES = previous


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
