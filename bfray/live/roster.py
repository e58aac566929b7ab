"""An allocator's groups and arms, and each arm's record."""

from collections.abc import Iterable, Mapping
from itertools import chain
from operator import attrgetter
from typing import Any

import numpy as np

from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ARMS, MAX_GROUPS
from bfray.common.numbers import shown

Names = Mapping[str, Iterable[str]]  # of arms, by group


class Arm:
    """One stay of an arm. If it retires and its name is added again, that is another arm."""

    __slots__ = ("count", "g", "group", "name", "paused", "place", "retired", "selected", "total")

    def __init__(self, g: int, group: str, name: str) -> None:
        self.g, self.group, self.name = g, group, name
        self.selected = 0
        self.count = self.total = 0.0  # of the rewards taken in, each weighted by `Intake`
        self.paused = self.retired = False
        self.place = -1  # in the engine's arrays, once it is in them


Offer = frozenset[Arm]


class Roster:
    """A change is checked whole before any of it is made."""

    def __init__(self, groups: Names) -> None:
        listed = _by_group(groups, is_ordered=True)
        if not 0 < len(listed) <= MAX_GROUPS:
            raise InputError(
                f'groups: give 1 to {MAX_GROUPS:,} groups their arms, as in {{"new": ["ana"]}}'
            )
        for group, names in listed.items():
            if not names:
                raise InputError(f"group {group!r}: it has no arms. Give at least one name")
        self.groups: dict[str, dict[str, Arm]] = {group: {} for group in listed}
        self.numbers = {group: g for g, group in enumerate(listed)}
        self.size = 0
        self.paused: dict[str, int] = {}  # how many, for each group that has any
        self.add(listed)

    def arms(self) -> list[Arm]:
        return list(chain.from_iterable(map(dict.values, self.groups.values())))

    def sizes(self) -> list[int]:
        return list(map(len, self.groups.values()))

    def names(self) -> dict[str, list[str]]:
        return {group: list(arms) for group, arms in self.groups.items()}

    def find(self, names: Names) -> list[Arm]:
        found = []
        for group, listed in _by_group(names).items():
            arms = self._arms_of(group)
            for name in listed:
                if name not in arms:
                    raise unknown(f"arm of {group!r}", name, arms)
                found.append(arms[name])
        return list(dict.fromkeys(found))

    def add(self, names: Names) -> list[Arm]:
        added: dict[tuple[str, str], Arm] = {}
        for group, listed in _by_group(names, is_ordered=True).items():
            arms = self._arms_of(group)
            for name in listed:
                if name in arms or (group, name) in added:
                    raise InputError(
                        f"group {group!r}: it would have the arm {name!r} twice. "
                        "Give each arm its own name"
                    )
                added[group, name] = Arm(self.numbers[group], group, name)
        if self.size + len(added) > MAX_ARMS:
            raise InputError(f"groups: use at most {MAX_ARMS:,} arms")
        for arm in added.values():
            self.groups[arm.group][arm.name] = arm
        self.size += len(added)
        return list(added.values())

    def retire(self, names: Names) -> list[Arm]:
        leaving, left = self.find(names), dict[str, int]()
        for arm in leaving:
            left[arm.group] = left.get(arm.group, len(self.groups[arm.group])) - 1
            if not left[arm.group]:
                raise InputError(
                    f"{arm.name!r} is the last arm of {arm.group!r}. "
                    "Add another before it retires, or pause it"
                )
        for arm in leaving:
            self.set_paused(arm, False)
            arm.retired = True
            del self.groups[arm.group][arm.name]
        self.size -= len(leaving)
        return leaving

    def pause(self, names: Names) -> list[Arm]:
        return [arm for arm in self.find(names) if self.set_paused(arm, True)]

    def resume(self, names: Names) -> list[Arm]:
        return [arm for arm in self.find(names) if self.set_paused(arm, False)]

    def set_paused(self, arm: Arm, paused: bool) -> bool:
        """Whether that changed it."""
        change, arm.paused = paused - arm.paused, paused
        if count := self.paused.pop(arm.group, 0) + change:
            self.paused[arm.group] = count
        return bool(change)

    def offer(self, available: Names) -> Offer | None:
        """The available arms that are not paused; None if that leaves out no others."""
        with located("available"):
            offer = frozenset(arm for arm in self.find(available) if not arm.paused)
        return offer if len(offer) < self.size - sum(self.paused.values()) else None

    def attendance(self, offer: Offer | None) -> tuple[list[int], list[int]]:
        """The groups with no arm to choose, and those with some but not all."""
        if offer is None:
            left = {group: len(self.groups[group]) - n for group, n in self.paused.items()}
        else:
            left = dict.fromkeys(self.groups, 0)
            for arm in offer:
                left[arm.group] += 1
        away = [self.numbers[group] for group, n in left.items() if not n]
        if len(away) == len(self.groups):
            raise InputError(
                "no arm is available, so no decision was made. "
                "Offer an arm that is not paused, or resume one"
            )
        return away, [self.numbers[g] for g, n in left.items() if 0 < n < len(self.groups[g])]

    def _arms_of(self, group: str) -> dict[str, Arm]:
        if group not in self.groups:
            raise unknown("group", group, self.groups)
        return self.groups[group]


def column(arms: Iterable[Arm], field: str, kind: type = float) -> Any:
    return np.fromiter(map(attrgetter(field), arms), kind)


def carried_over(values: Any, arms: list[Arm]) -> Any:
    """Rows of values by each arm's `place`, put in the order of `arms`; 0 for a newcomer."""
    places = column(arms, "place", int)
    return values.take(places, axis=1) * (places >= 0)


def seat(arms: list[Arm]) -> None:
    for place, arm in enumerate(arms):
        arm.place = place


def read_name(name: object) -> str:
    if type(name) is str and name.isascii():
        return name
    if not isinstance(name, str):
        raise InputError(f"the name {name!r} is not text. Pass str({name!r})")
    try:
        return name.encode().decode()  # `str` would turn an Enum's "new" into "Tier.NEW"
    except UnicodeError:
        raise InputError(f"the name {name!r} is not valid Unicode. Decode it properly") from None


def _by_group(names: object, is_ordered: bool = False) -> dict[str, list[str]]:
    if not isinstance(names, Mapping):
        raise InputError(
            f'{shown(names)} does not name groups. Give each its arms, such as {{"new": ["ana"]}}'
        )
    # A set's order differs between processes, and the arms' order decides what a seed gives.
    refused = (str, set, frozenset) if is_ordered else str
    listed = {}
    for group, arms in names.items():
        if not isinstance(arms, Iterable) or isinstance(arms, refused):
            raise InputError(
                f"group {group!r}: {shown(arms)} is not a list of arms. Put the names in a list"
            )
        listed[read_name(group)] = list(map(read_name, arms))
    return listed
