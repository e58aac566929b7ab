"""The arrays that a user's policy keeps with `bfray.remembers`, as arms and groups come and go."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.engines.own_code.function import OwnFunction
from bfray.live.deciding.roster import RosterArm
from bfray.plugins.decorators import memory_shapes


class Memory:
    """Its arrays are for the arms and the groups that there were when it was made."""

    def __init__(self, function: OwnFunction, arms: Sequence[RosterArm]) -> None:
        self._name = function.code.reference
        self._shapes = memory_shapes(function.plain)
        self._arms = list(arms)
        self.arrays = function.memory  # The function is given these very arrays.

    def copied(self) -> dict[str, Floats]:
        return {name: array.copy() for name, array in self.arrays.items()}

    def fill(self, arrays: Mapping[str, Floats]) -> None:
        for name, array in arrays.items():
            self.arrays[name][...] = array

    def rearranged(self, arms: Sequence[RosterArm], groups: int) -> dict[str, Floats]:
        """Return copies for these arms, and for at least as many groups. What is new has zeros."""
        earlier = {arm: place for place, arm in enumerate(self._arms)}
        # A newcomer's place is that of a row of zeros, which is added at the end.
        places = [earlier.get(arm, len(earlier)) for arm in arms]
        copies = self.copied()
        for name, shape in self._shapes.items():
            for axis, length in enumerate(shape):
                if length == "arms":
                    copies[name] = _padded(copies[name], axis, len(earlier) + 1).take(places, axis)
                elif length == "groups":
                    copies[name] = _padded(copies[name], axis, groups)
        return copies

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Take the stored arrays, if the function still asks for just those."""
        arrays = {name: np.array(values, np.float64) for name, values in saved.items()}
        stored = {name: array.shape for name, array in arrays.items()}
        wanted = {name: array.shape for name, array in self.arrays.items()}
        if stored != wanted:
            raise InputError(
                f"{self._name} remembers {_described(wanted)}, but the stored allocator has "
                f"{_described(stored)}. Pass the function that it was made with, or start afresh"
            )
        self.fill(arrays)


def _padded(array: Floats, axis: int, length: int) -> Floats:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return np.pad(array, widths)


def _described(shapes: Mapping[str, tuple[int, ...]]) -> str:
    return ", ".join(f"{name} of shape {shapes[name]}" for name in sorted(shapes)) or "nothing"
