"""How much work an arm should get and may get: its weight, its capacity and its quota."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_OPEN, MAX_WEIGHT
from bfray.common.numbers import real, shown, whole

# A weight of 0 counts as this, so that such an arm still works when nobody else can.
LEAST_WEIGHT = 1e-30


class Quota(NamedTuple):
    """At most `most` decisions in any `window` rounds, or seconds if `is_time`."""

    most: int
    window: float
    is_time: bool = False

    @property
    def text(self) -> str:
        return f"{self.most} per {self.window:.15g}{' seconds' * self.is_time}"


def read_capacity(value: object) -> int:
    return whole(value, 1, MAX_OPEN)


def read_quota(value: object) -> Quota:
    """From "20 per 500". The numbers may be written 5,000 or 5_000."""
    number = r"(\d{1,3}(?:[,_]\d{3})+|\d{1,18})"
    match = re.fullmatch(rf"\s*{number}\s+per\s+{number}\s*", str(value))
    if not match:
        raise InputError(
            f'{shown(value)} is not a quota. Write "20 per 500" for at most 20 of any 500 rounds'
        )
    most, window = (whole(int(re.sub("[,_]", "", part)), 1, MAX_OPEN) for part in match.groups())
    if most > window:
        raise InputError(
            f'{shown(value)} allows more rounds than there are. Did you mean "{window} per {most}"?'
        )
    return Quota(most, window)


def read_weight(value: object) -> float:
    return real(value, 0, MAX_WEIGHT)


def read_weights(value: object, arms: Mapping[str, Sequence[str]]) -> dict[str, dict[str, float]]:
    return read_by_arm(value, arms, read_weight, "weight")


def read_by_arm(
    value: object, arms: Mapping[str, Sequence[str]], read: Callable[[object], float], what: str
) -> dict[str, dict[str, float]]:
    """Read a number for some arms. Each group has a list by position, or a table by arm."""
    if not isinstance(value, Mapping):
        raise InputError(
            f"{shown(value)} does not name groups. Give each group a list with a {what} for each "
            f"of its arms, or a table of some arms' names and their {what}s"
        )
    numbers = {}
    for group, given in value.items():
        if group not in arms:
            raise unknown("group", group, arms)
        with located(group):
            if own := _of_one_group(given, arms[group], read, what):
                numbers[group] = own
    return numbers


def _of_one_group(
    given: object, names: Sequence[str], read: Callable[[object], float], what: str
) -> dict[str, float]:
    if isinstance(given, list | tuple) and len(given) == len(names):
        given = dict(zip(names, given, strict=True))
    if not isinstance(given, Mapping):
        raise InputError(
            f"{shown(given)} does not fit its {len(names):,} arms. Give a list with a {what} for "
            f"each, or a table of some arms' names and their {what}s"
        )
    known = set(names)
    numbers = {}
    for name, number in given.items():
        if name not in known:
            raise unknown("arm", name, names)
        with located(name):
            numbers[name] = read(number)
    return numbers
