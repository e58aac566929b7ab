"""`"linspace(0.05, 0.4, 8)"` and `"geomspace(1e-4, 0.1, 4)"` as lists of values."""

import re
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from typing import Any

from bfray.bandit.shares import PER_GROUP
from bfray.common.errors import InputError
from bfray.common.limits import MAX_RUNS
from bfray.common.numbers import shown

_START = re.compile(r"\s*(linspace|geomspace)\s*\(")
_NUMBER = r"\s*([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_WHOLE = re.compile(rf"\s*(\w+)\s*\({_NUMBER},{_NUMBER},\s*(\d{{1,9}})\s*\)\s*({PER_GROUP})?\s*")
_DIGITS = 12  # A geometric step has no exact decimal, so it is rounded to these.


def with_ranges(values: Iterable[Any]) -> list[Any]:
    """Replace each range among an axis's values by the numbers that it stands for."""
    expanded: list[Any] = []
    for value in values:
        is_range = isinstance(value, str) and _START.match(value)
        expanded += _read_range(value) if is_range else [value]
    return expanded


def _read_range(text: str) -> list[Any]:
    match = _WHOLE.fullmatch(text)
    if not match or not 2 <= int(match[4]) <= MAX_RUNS:
        raise InputError(
            f"{shown(text)} is not a range. Give the first value, the last, and a count from 2 to "
            f'{MAX_RUNS:,}, such as "linspace(0.05, 0.4, 8)"'
        )
    first, last = (Fraction(Decimal(end.replace("_", ""))) for end in (match[2], match[3]))
    parts = [Fraction(step, int(match[4]) - 1) for step in range(int(match[4]))]
    if match[1] == "linspace":
        numbers = [first + (last - first) * part for part in parts]
    elif first * last > 0:
        steps = (float(first) * float(last / first) ** float(part) for part in parts)
        numbers = [Fraction(f"{step:.{_DIGITS}g}") for step in steps]
    else:
        raise InputError(f"{shown(text)} reaches 0, which no ratio does. Use linspace")
    if match[5]:
        return [f"{number}{PER_GROUP}" for number in numbers]
    if all(number.denominator == 1 for number in numbers):
        return [int(number) for number in numbers]
    return [_as_decimal(number) for number in numbers]


def _as_decimal(number: Fraction) -> Decimal | Fraction:
    """Give it as it would be written by hand, where a decimal is exact."""
    decimal = Decimal(number.numerator) / number.denominator
    return decimal if decimal == number else number
