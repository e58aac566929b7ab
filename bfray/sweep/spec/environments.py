"""`[environments.NAME]` tables into environments: first the source of means, then the rest."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bfray.bandit.environments import Environment
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ARMS, MAX_CELLS, MAX_GROUPS, MAX_ROUNDS
from bfray.common.numbers import real, shown, unit_range, whole
from bfray.common.tables import KeyTable
from bfray.data.options import FileTable, is_frame
from bfray.sweep.spec.environment_keys import ENVIRONMENT_KEYS
from bfray.sweep.spec.own_code import CodeReader
from bfray.sweep.spec.schema import DrawnTable, FunctionTable, ListedTable, check_table


def source_table(table: Mapping[str, Any]) -> type[KeyTable]:
    """Say which source of means an environment's keys ask for."""
    if "file" in table:
        return FileTable
    if "means" not in table:
        return DrawnTable
    is_function = isinstance(table["means"], str) or callable(table["means"])
    return FunctionTable if is_function else ListedTable


def read_environment(name: str, table: object, folder: Path, notes: list[str]) -> Environment:
    return EnvironmentReader(CodeReader(folder, notes)).read(name, table)


class EnvironmentReader:
    """It reads each data file once, however many variants of its environment a grid has."""

    def __init__(self, code: CodeReader) -> None:
        self._code = code
        self._folder = code.folder
        self._notes = code.notes
        self._from_files: dict[tuple[str, int, str], Environment] = {}

    def read(self, name: str, table: object) -> Environment:
        if not isinstance(table, Mapping):
            raise InputError(f"{shown(table)} is not a table. Write its keys under a [heading]")
        if "time" in table and "drift" in table:
            raise InputError(
                "time replays the file's own changes, so it takes no drift. Remove one"
            )
        environment = self._with_means(name, table)
        _check_size(environment.sizes)
        for key, entry in ENVIRONMENT_KEYS.items():
            if table.get(key) is not None:
                environment = entry.apply(environment, table[key])
        if environment.kinds and environment.rewards == "normal":
            raise InputError(
                "kinds cannot be combined with normal rewards, since a kind's ease is estimated as "
                'a ratio of rewards, which must not be negative. Use rewards = "beta"'
            )
        if environment.kinds and len(environment.kinds) * sum(environment.sizes) > MAX_CELLS:
            raise InputError(
                f"kinds times arms are past the limit of {MAX_CELLS:,}. Use fewer kinds"
            )
        return environment

    def _with_means(self, name: str, table: Mapping[str, Any]) -> Environment:
        kind = source_table(table)
        own = {
            k: v for k, v in table.items() if k in kind.model_fields or k not in ENVIRONMENT_KEYS
        }
        if kind is FileTable:
            return self._from_file(name, check_table(FileTable, own, ENVIRONMENT_KEYS))
        if kind is ListedTable:
            return _listed(name, check_table(ListedTable, own, ENVIRONMENT_KEYS))
        if kind is FunctionTable:
            return self._from_function(name, check_table(FunctionTable, own, ENVIRONMENT_KEYS))
        if "mean" in table:
            raise unknown("key", "mean", ["means", "file"])
        return _drawn(name, check_table(DrawnTable, own, ["means", "file", *ENVIRONMENT_KEYS]))

    def _from_function(self, name: str, spec: FunctionTable) -> Environment:
        groups, sizes = _groups_and_sizes(spec.groups, spec.sizes)
        with located("means_every"):
            every = None if spec.means_every is None else whole(spec.means_every, 1, MAX_ROUNDS)
        code = self._code.world(spec.means, spec.means_params)
        return Environment(name, groups, sizes, means_code=code.to_json(), means_every=every)

    def _from_file(self, name: str, spec: FileTable) -> Environment:
        from bfray.data.arms import read_arms  # Polars is slow to import.

        # A frame's text shows only some of its rows, so frames are told apart by identity.
        has_frames = is_frame(spec.file) or (spec.groups_from and is_frame(spec.groups_from.file))
        frames = hash((id(spec.file), spec.groups_from and id(spec.groups_from.file)))
        key = name, frames if has_frames else 0, repr(spec)
        if key not in self._from_files:
            with located("file" if is_frame(spec.file) else spec.file):
                self._from_files[key], file_notes = read_arms(name, spec, self._folder)
            self._notes += [type(note)(f"{name}: {note}") for note in file_notes]
        return self._from_files[key]


def _check_size(sizes: tuple[int, ...]) -> None:
    for count, limit, what in (sum(sizes), MAX_ARMS, "arms"), (len(sizes), MAX_GROUPS, "groups"):
        if count > limit:
            raise InputError(f"{count:,} {what} are past the limit of {limit:,}. Use fewer")


def _listed(name: str, spec: ListedTable) -> Environment:
    means: list[float] = []
    for group, values in spec.means.items():
        with located(f"means.{group}"):
            means += [real(mean, 0, 1) for mean in values]
    sizes = tuple(len(values) for values in spec.means.values())
    return Environment(name, tuple(spec.means), sizes, means=np.array(means))


def _drawn(name: str, spec: DrawnTable) -> Environment:
    groups, sizes = _groups_and_sizes(spec.groups, spec.sizes)
    ranges: list[Any] = spec.uniform
    if not isinstance(ranges[0], list):
        ranges = [ranges] * len(groups)
    with located("uniform"):
        if len(ranges) != len(groups):
            raise InputError(
                f"there are {len(ranges)} ranges for {len(groups)} groups. "
                "Give one for each group, or a single [low, high] for all"
            )
        uniform = tuple(unit_range(ends) for ends in ranges)
    return Environment(name, groups, sizes, uniform)


def _groups_and_sizes(
    names: Sequence[str] | None, sizes: Sequence[object]
) -> tuple[tuple[str, ...], tuple[int, ...]]:
    groups = tuple(names or map(str, range(len(sizes))))
    if len(set(groups)) < len(groups):
        raise InputError(f"groups: {shown(groups)} repeats a name. Make them all different")
    with located("sizes"):
        if len(sizes) != len(groups):
            raise InputError(
                f"{shown(sizes)} does not fit the groups {shown(groups)}. Give one size for each, "
                "or leave `groups` out, and the groups are numbered"
            )
        counts = tuple(whole(size, 1, MAX_ARMS) for size in sizes)
        _check_size(counts)
    return groups, counts
