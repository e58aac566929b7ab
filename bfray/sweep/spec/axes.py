"""The lists of a `[[grid]]` block, and their combinations. This knows nothing of their meaning."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bfray.common.errors import InputError, unknown
from bfray.common.numbers import shown

Positions = Mapping[str, int]  # the place that is taken in each list, by the name of its leader


@dataclass(frozen=True, eq=False)
class GridAxis:
    """One list of values. It is named by its path, such as `beta` or `drift.every`."""

    name: str
    values: Sequence[Any]
    # For each value, the axes that only it has, such as a policy's parameters.
    followers: Sequence[Sequence["GridAxis"]] = ()


class Combinations:
    """Every choice of one value from each axis, where the lists in `together` advance in step."""

    def __init__(self, axes: Sequence[GridAxis], together: Sequence[object]) -> None:
        self._axes = axes
        every = list(_with_followers(axes))
        self._leaders = {axis.name: axis.name for axis in every}
        lengths = {axis.name: len(axis.values) for axis in every}
        is_flat = bool(together) and all(isinstance(name, str) for name in together)
        for names in [together] if is_flat else together:
            self._tie(names, lengths)
        self._branching = {self._leaders[axis.name] for axis in every if axis.followers}

    def count(self) -> int:
        """Count the combinations without going through them."""
        return self._count(self._axes, {})

    def __iter__(self) -> Iterator[dict[str, Any]]:
        """Give each combination as the value of each axis, by its name. The last varies first."""
        return self._walk(self._axes, {}, {})

    def _tie(self, listed: object, lengths: Mapping[str, int]) -> None:
        if not isinstance(listed, list) or len(listed) < 2:
            raise InputError(
                f"together: {shown(listed)} is not allowed. Name two or more of this block's "
                'lists, as in together = [["sizes", "horizon"]]'
            )
        # A list may be named by its path or by its column.
        known = {name.replace(".", "_"): name for name in lengths}
        names = []
        for given in listed:
            if (column := str(given).replace(".", "_")) not in known:
                varied = [name for name, length in lengths.items() if length > 1]
                raise InputError(f"together: {unknown('list', given, varied)}")
            names.append(known[column])
        if len({lengths[name] for name in names}) > 1:
            counts = ", ".join(f"{name} has {lengths[name]:,}" for name in names)
            raise InputError(f"together: these lists must be equally long, and {counts}")
        joined = {self._leaders[name] for name in names}
        for name, leader in self._leaders.items():
            if leader in joined:
                self._leaders[name] = min(joined)

    def _places(self, axis: GridAxis, taken: Positions) -> Sequence[int]:
        leader = self._leaders[axis.name]
        return [taken[leader]] if leader in taken else range(len(axis.values))

    def _count(self, axes: Sequence[GridAxis], taken: Positions) -> int:
        if not axes:
            return 1
        axis = axes[0]
        leader = self._leaders[axes[0].name]
        places = self._places(axis, taken)
        if leader not in self._branching:
            return len(places) * self._count(axes[1:], {**taken, leader: 0})
        return sum(self._count(_after(axes, at), {**taken, leader: at}) for at in places)

    def _walk(
        self, axes: Sequence[GridAxis], taken: Positions, values: dict[str, Any]
    ) -> Iterator[dict[str, Any]]:
        if not axes:
            yield values
            return
        axis = axes[0]
        leader = self._leaders[axes[0].name]
        for at in self._places(axis, taken):
            chosen = {**values, axis.name: axis.values[at]}
            yield from self._walk(_after(axes, at), {**taken, leader: at}, chosen)


def _after(axes: Sequence[GridAxis], at: int) -> Sequence[GridAxis]:
    """Give the axes that are left once the first has taken its value at this place."""
    return [*axes[0].followers[at], *axes[1:]] if axes[0].followers else axes[1:]


def _with_followers(axes: Iterable[GridAxis]) -> Iterator[GridAxis]:
    for axis in axes:
        yield axis
        for followers in axis.followers:
            yield from _with_followers(followers)
