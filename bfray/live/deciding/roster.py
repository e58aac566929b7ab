"""An allocator's groups and arms, by name."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from bfray.bandit.workload import Quota
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ARMS, MAX_GROUPS
from bfray.common.numbers import shown

Names = Mapping[str, Iterable[str]]  # of arms, by group

_PLAIN_LISTS = (list, tuple, set)


class RosterArm:
    """If an arm retires and its name is added again, that is another `RosterArm`."""

    __slots__ = (
        "g",
        "group",
        "is_full",
        "is_paused",
        "is_retired",
        "name",
        "place",
        "quota",
        "weight",
    )

    def __init__(self, g: int, group: str, name: str) -> None:
        self.g = g  # its group's number
        self.group = group
        self.name = name
        self.is_paused = False
        self.is_retired = False
        self.is_full = False  # at its capacity or its quota
        self.weight = 1.0
        self.quota: Quota | None = None
        self.place = -1  # in the `ArmArrays`


Offer = set[RosterArm]


class Roster:
    """A change is checked whole before any of it is made."""

    def __init__(self, groups: Names) -> None:
        self.groups: dict[str, dict[str, RosterArm]] = {}
        self.numbers: dict[str, int] = {}
        self._listed: dict[int, str] = {}
        self.size = 0
        self.paused = 0
        self.unavailable = 0  # the arms that are paused or full
        self.add(groups)
        if not self.groups:
            raise InputError(
                f'groups: give 1 to {MAX_GROUPS:,} groups their arms, as in {{"new": ["ana"]}}'
            )

    def arms(self) -> list[RosterArm]:
        return list(chain.from_iterable(map(dict.values, self.groups.values())))

    def sizes(self) -> list[int]:
        return list(map(len, self.groups.values()))

    def names(self) -> dict[str, list[str]]:
        return {group: list(arms) for group, arms in self.groups.items()}

    def find(self, names: Names) -> list[RosterArm]:
        found = []
        for group, listed in by_group(names).items():
            arms = self.arms_of(group)
            for name in listed:
                if name not in arms:
                    raise unknown(f"arm of {group!r}", name, arms)
                found.append(arms[name])
        return list(dict.fromkeys(found))

    def weights(self) -> dict[str, dict[str, float]]:
        """Return the weights other than 1, by group and arm."""
        weights: dict[str, dict[str, float]] = {}
        for arm in self.arms():
            if arm.weight != 1:
                weights.setdefault(arm.group, {})[arm.name] = arm.weight
        return weights

    def numbered(self, g: Any, name: Any) -> RosterArm:
        return self.groups[self._listed[g]][name]

    def retired_arm(self, group: str, name: str) -> RosterArm:
        """Make a stand-in for an arm that had retired before a state was saved."""
        arm = RosterArm(self.numbers[group], group, name)
        arm.is_retired = True
        return arm

    def add(self, names: Names) -> list[RosterArm]:
        """Add these arms, and any of their groups that is not known yet."""
        added: dict[tuple[str, str], RosterArm] = {}
        new_groups: dict[str, int] = {}
        for group, listed in by_group(names, is_ordered=True).items():
            if group not in self.groups:
                if not listed:
                    raise InputError(f"group {group!r}: it has no arms. Give at least one name")
                new_groups[group] = len(self.groups) + len(new_groups)
            arms = self.groups.get(group, {})
            g = new_groups[group] if group in new_groups else self.numbers[group]
            for name in listed:
                if name in arms or (group, name) in added:
                    raise InputError(
                        f"group {group!r}: it would have the arm {name!r} twice. "
                        "Give each arm its own name"
                    )
                added[group, name] = RosterArm(g, group, name)
        if self.size + len(added) > MAX_ARMS or len(self.groups) + len(new_groups) > MAX_GROUPS:
            raise InputError(f"groups: use at most {MAX_ARMS:,} arms in {MAX_GROUPS:,} groups")
        self.numbers |= new_groups
        self._listed |= {g: group for group, g in new_groups.items()}
        for arm in added.values():
            self.groups.setdefault(arm.group, {})[arm.name] = arm
        self.size += len(added)
        return list(added.values())

    def retire(self, names: Names) -> list[RosterArm]:
        leaving = self.find(names)
        left: dict[str, int] = {}
        for arm in leaving:
            left[arm.group] = left.get(arm.group, len(self.groups[arm.group])) - 1
            if not left[arm.group]:
                raise InputError(
                    f"{arm.name!r} is the last arm of {arm.group!r}. "
                    "Add another before it retires, or pause it"
                )
        for arm in leaving:
            self.set_paused(arm, False)
            self.set_full(arm, False)
            arm.is_retired = True
            del self.groups[arm.group][arm.name]
        self.size -= len(leaving)
        return leaving

    def pause(self, names: Names) -> list[RosterArm]:
        return [arm for arm in self.find(names) if self.set_paused(arm, True)]

    def resume(self, names: Names) -> list[RosterArm]:
        return [arm for arm in self.find(names) if self.set_paused(arm, False)]

    def set_paused(self, arm: RosterArm, is_paused: bool) -> bool:
        """Pause or resume an arm, and return whether that changed it."""
        change = is_paused - arm.is_paused
        arm.is_paused = is_paused
        self.paused += change
        self.unavailable += 0 if arm.is_full else change
        return bool(change)

    def set_full(self, arm: RosterArm, is_full: bool) -> None:
        self.unavailable += 0 if arm.is_paused else is_full - arm.is_full
        arm.is_full = is_full

    def offer(self, available: Names) -> Offer | None:
        """Return the available arms that are not paused, or None if that leaves out no others."""
        offer = self._quickly_found(available)
        if offer is None:
            with located("available"):
                offer = set(self.find(available))
        if self.paused:
            offer = {arm for arm in offer if not arm.is_paused}
        return offer if len(offer) < self.size - self.paused else None

    def is_nobody_free(self, offer: Offer | None) -> bool:
        if offer is None:
            return self.unavailable == self.size
        if not self.unavailable:
            return not offer
        return all(arm.is_full for arm in offer)

    def why_nobody_is_free(self, offer: Offer | None) -> str:
        if offer or (offer is None and self.paused < self.size):
            return (
                "no arm is available: each is at its capacity or its quota, so no decision was "
                "made. Try again when work is finished. `allocator.unfinished` lists the open "
                "decisions, and finish() or cancel() clears one"
            )
        return (
            "no arm is available, so no decision was made. "
            "Offer an arm that is not paused, or resume one"
        )

    def arms_of(self, group: str) -> dict[str, RosterArm]:
        if group not in self.groups:
            raise unknown("group", group, self.groups)
        return self.groups[group]

    def _quickly_found(self, names: Names) -> Offer | None:
        """Return None if anything about the names is unusual, so that `find` looks closer."""
        if type(names) is not dict:
            return None
        found: list[RosterArm] = []
        try:
            for group, listed in names.items():
                if type(listed) not in _PLAIN_LISTS:
                    return None
                arms = self.groups[group]
                found += [arms[name] for name in listed]
        except (KeyError, TypeError):
            return None
        return set(found)


def names_of(arms: Iterable[RosterArm], in_order: bool = False) -> dict[str, list[str]]:
    """Return the names by group. They are sorted, unless the arms are `in_order`."""
    names: dict[str, list[str]] = {}
    for arm in arms:
        names.setdefault(arm.group, []).append(arm.name)
    return names if in_order else {group: sorted(names[group]) for group in sorted(names)}


def read_name(name: object) -> str:
    if type(name) is str and name.isascii():
        return name
    if not isinstance(name, str):
        raise InputError(f"the name {name!r} is not text. Pass str({name!r})")
    try:
        return name.encode().decode()  # `str` would turn an Enum's "new" into "Tier.NEW"
    except UnicodeError:
        raise InputError(f"the name {name!r} is not valid Unicode. Decode it properly") from None


def by_group(names: object, is_ordered: bool = False) -> dict[str, list[str]]:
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
