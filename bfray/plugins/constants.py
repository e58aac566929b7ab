"""Writing a value that a captured function uses as Python text that makes it again."""

import math
from fractions import Fraction
from pathlib import PurePath
from typing import Any

import numpy as np

_MOST_NUMBERS = 10**6  # in one array


class UnwritableError(Exception):
    """No short and exact text makes this value. The message says what it is."""


def constant_text(value: Any) -> str:
    """The text needs no import of its own."""
    kind = type(value)
    if value is None or kind in (bool, int, str, bytes, range):
        return repr(value)
    if kind is float:
        return repr(value) if math.isfinite(value) else f"float('{value}')"
    if kind in (tuple, list):
        items = "".join(f"{constant_text(item)}, " for item in value)
        return f"({items})" if kind is tuple else f"[{items.removesuffix(', ')}]"
    if kind in (set, frozenset):
        return f"{kind.__name__}([{', '.join(sorted(map(constant_text, value)))}])"
    if kind is dict:
        pairs = (f"{constant_text(key)}: {constant_text(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if kind is Fraction:
        return f"__import__('fractions').Fraction('{value}')"
    if isinstance(value, PurePath):
        return f"__import__('pathlib').Path({str(value)!r})"
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufU":
        return _array_text(value)
    raise UnwritableError(f"a {kind.__name__}")


def _array_text(value: Any) -> str:
    if value.size > _MOST_NUMBERS:
        raise UnwritableError(f"an array of more than {_MOST_NUMBERS:,} numbers")
    array = f"__import__('numpy').array({constant_text(value.tolist())}, {value.dtype.str!r})"
    if isinstance(value, np.generic):
        return f"{array}[()]"
    return array if value.size else f"{array}.reshape({value.shape})"
