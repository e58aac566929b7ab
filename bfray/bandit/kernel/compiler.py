"""How the kernel is compiled and where it is cached."""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from bfray.cache import cache_root

Function = TypeVar("Function", bound=Callable[..., Any])

# The kernel allocates nothing, so it can do without reference counts on its arrays.
_OPTIONS = {"error_model": "numpy", "_nrt": False}


def hot(function: Function) -> Function:
    """Compile `function` into each of its callers."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def view(function: Function) -> Function:
    """As `hot`, for a function that returns a slice, which needs inlining before typing."""
    return cast(Function, register_jitable(inline="always", _nrt=True)(function))


def cold(function: Function) -> Function:
    """Compile `function` for callers in the kernel."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """Compile `function` for callers in Python, at its first call, and keep it on disk."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, os.fspath(cache_folder())
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    finally:
        config.CACHE_DIR = previous


@cache
def cache_folder() -> Path:
    """Named by every source file: Numba's own check misses edits to a callee's file."""
    digest = hashlib.sha256(f"{sys.version}{numba.__version__}".encode())
    kernel = Path(__file__).parent
    for source in [*sorted(kernel.glob("*.py")), kernel.parent / "merits.py"]:
        digest.update(source.read_bytes())
    folder = cache_root() / f"kernel-{digest.hexdigest()[:16]}"
    folder.mkdir(exist_ok=True)
    return folder
