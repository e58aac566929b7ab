"""Reading numbers as users write them."""

import math
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real

from bfray.common.errors import InputError


def shown(value: object) -> str:
    """Write a value as it would look in a sweep file, cut short if it is long."""
    if isinstance(value, list | tuple):
        text = f"[{', '.join(shown(item) for item in value[:12])}]"
    else:
        text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def listed(values: Sequence[object], most: int | None = None) -> str:
    """List values for a user to choose from, each one whole. Past `most`, they are counted."""
    more = len(values) - len(values[:most])
    return f"[{', '.join(map(repr, values[:most]))}]" + (f" and {more:,} more" if more else "")


def real(value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Read a finite number between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"{shown(value)} is not a number. Write one such as 0.25 or 1e6, unquoted")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not (math.isfinite(number) and low <= number <= high):
        raise InputError(f"{shown(value)} is out of range. Use a number from {low:g} to {high:g}")
    return number + 0.0  # -0.0 would get an id of its own


def whole(value: object, low: int, high: int) -> int:
    """Read an integer between `low` and `high`. `1e6` counts as one."""
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    number = int(value) if is_integer else real(value)  # type: ignore[call-overload]
    if number != int(number) or not low <= number <= high:
        raise InputError(
            f"{shown(value)} is not allowed. Use a whole number from {low:,} to {high:,}"
        )
    return int(number)


def unit_range(value: object) -> tuple[float, float]:
    """Read a pair `[low, high]` within [0, 1]."""
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"{shown(value)} is not a range. Write [low, high], such as [0.6, 0.85]")
    low = real(value[0], 0, 1)
    high = real(value[1], 0, 1)
    if low > high:
        raise InputError(f"{shown(value)} runs backwards. Write [{high:g}, {low:g}]")
    return low, high


def worst_and_best(value: object) -> tuple[float, float]:
    """Read the two ends of a scale of rewards. The worst is the larger where lower is better."""
    ends = [real(end, -1e15, 1e15) for end in value] if isinstance(value, list | tuple) else []
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError(
            f"{shown(value)} is not a scale. Give the worst reward and the best, such as [1, 5] "
            "for stars or [60, 0] for minutes"
        )
    return ends[0], ends[1]


def short(number: float) -> str:
    """Give the shortest text that reads back as `number`."""
    return repr(float(number)).removesuffix(".0")
