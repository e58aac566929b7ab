"""Calling compiled code at the least cost."""

from typing import Any

import numba


def compiled_for(function: Any, *example: object) -> Any:
    """Compiled now, so that no decision waits for it, and called without Numba's type lookup.

    So its arguments must have the example's types, down to each array's layout.
    """
    return function.compile(tuple(map(numba.typeof, example)))
