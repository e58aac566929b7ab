"""The names of an allocator's groups and arms."""

from collections.abc import Iterable, Mapping

from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ARMS, MAX_GROUPS
from bfray.common.numbers import shown

Name = tuple[str, str]  # group, arm


class Roster:
    """Never changed: a join or a retirement makes a new one."""

    def __init__(self, groups: Mapping[str, Iterable[str]]) -> None:
        if not isinstance(groups, Mapping) or not groups:
            raise InputError('groups: give each group its arms, such as {"new": ["ana", "bo"]}')
        self.groups: dict[str, list[str]] = {}
        for group, arms in groups.items():
            with located(f"group {group!r}"):
                self.groups[_text(group)] = _arm_names(arms)
        self.names: list[Name] = [(g, arm) for g, arms in self.groups.items() for arm in arms]
        if len(self.names) > MAX_ARMS or len(groups) > MAX_GROUPS:
            raise InputError(f"groups: use at most {MAX_ARMS:,} arms in {MAX_GROUPS:,} groups")
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self.sizes = [len(arms) for arms in self.groups.values()]

    def arms_of(self, group: str) -> list[str]:
        if group not in list(self.groups):
            raise unknown("group", group, self.groups)
        return self.groups[group]

    def number_of(self, group: str, arm: str) -> int:
        if (group, arm) not in self.numbers:
            raise unknown(f"arm of {group!r}", arm, self.arms_of(group))
        return self.numbers[group, arm]

    def with_arm(self, group: str, arm: str) -> "Roster":
        return Roster(self.groups | {group: [*self.arms_of(group), arm]})

    def without_arm(self, group: str, arm: str) -> "Roster":
        self.number_of(group, arm)
        if len(self.groups[group]) == 1:
            raise InputError(f"{arm!r} is the last arm of {group!r}. Add another before it retires")
        return Roster(self.groups | {group: [a for a in self.groups[group] if a != arm]})


def _arm_names(arms: Iterable[str]) -> list[str]:
    is_list = isinstance(arms, Iterable) and not isinstance(arms, str | set | frozenset)
    names: dict[str, None] = {}
    for arm in arms if is_list else ():
        if _text(arm) in names:
            raise InputError(f"it has the arm {arm!r} twice. Give each arm its own name")
        names[str(arm)] = None
    if not names:
        raise InputError(f"{shown(arms)} is not a list of arms. Give at least one name, in a list")
    return list(names)


def _text(name: object) -> str:
    if not isinstance(name, str):
        raise InputError(f"the name {name!r} is not text. Pass str({name!r})")
    return str(name)
