"""`[environments.NAME]` tables into environments."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.worlds.delay import Delay, read_delay
from bfray.bandit.worlds.world import Change
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ARMS, MAX_GROUPS, MAX_ROUNDS
from bfray.common.numbers import real, shown, unit_range, whole
from bfray.data.options import FileTable, RewardTable, is_frame
from bfray.sweep.spec.schema import ChangeTable, DrawnTable, GivenTable, check_table
from bfray.sweep.spec.work import with_work

_DEFAULT_CONCENTRATION = 10.0


def read_environment(name: str, table: object, folder: Path, notes: list[str]) -> Environment:
    spec: RewardTable
    keys = table if isinstance(table, Mapping) else {}
    if "time" in keys and "drift" in keys:
        raise InputError("time replays the file's own changes, so it takes no drift. Remove one")
    if "file" in keys:
        from bfray.data.arms import read_arms  # Polars is slow to import

        spec = check_table(FileTable, table)
        with located("file" if is_frame(spec.file) else spec.file):
            environment, file_notes = read_arms(name, spec, folder)
        notes += [type(note)(f"{name}: {note}") for note in file_notes]
    elif "means" in keys:
        spec = check_table(GivenTable, table)
        environment = _given(name, spec)
    else:
        if "mean" in keys:
            raise unknown("key", "mean", ["means", "file"])
        spec = check_table(DrawnTable, table, also_suggest=["means", "file"])
        environment = _drawn(name, spec)
    check_size(environment.sizes)
    return with_work(_with_world(_with_rewards(environment, spec), spec), spec)


def resized(environment: Environment, sizes: object) -> Environment:
    """A drawn environment with other group sizes."""
    with located("sizes"):
        if not isinstance(sizes, list) or len(sizes) != len(environment.groups):
            raise InputError(
                f"{shown(sizes)} does not fit the groups {shown(environment.groups)} of "
                f"{environment.name!r}. Give one size for each"
            )
        counts = tuple(whole(size, 1, MAX_ARMS) for size in sizes)
        check_size(counts)
        if counts != environment.sizes and (environment.has_weights or environment.may_do.size):
            raise InputError(
                f"{environment.name!r} has `weights` or `only`, which name its arms, so it cannot "
                "be resized. Write an environment for each size"
            )
    return replace(environment, sizes=counts)


def check_size(sizes: tuple[int, ...]) -> None:
    for count, limit, what in (sum(sizes), MAX_ARMS, "arms"), (len(sizes), MAX_GROUPS, "groups"):
        if count > limit:
            raise InputError(f"{count:,} {what} are past the limit of {limit:,}. Use fewer")


def _given(name: str, spec: GivenTable) -> Environment:
    means: list[float] = []
    for group, values in spec.means.items():
        with located(f"means.{group}"):
            means += [real(mean, 0, 1) for mean in values]
    sizes = tuple(len(values) for values in spec.means.values())
    return Environment(name, tuple(spec.means), sizes, means=np.array(means))


def _drawn(name: str, spec: DrawnTable) -> Environment:
    groups = tuple(spec.groups or (str(g) for g in range(len(spec.sizes))))
    if len(set(groups)) < len(groups):
        raise InputError(f"groups: {shown(groups)} repeats a name. Make them all different")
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
    return resized(Environment(name, groups, (), uniform), spec.sizes)


def _with_rewards(environment: Environment, spec: RewardTable) -> Environment:
    if spec.rewards != "beta":
        if spec.concentration is not None:
            raise InputError('concentration applies to Beta rewards only. Add rewards = "beta"')
        return environment
    with located("concentration"):
        given = _DEFAULT_CONCENTRATION if spec.concentration is None else spec.concentration
        return replace(environment, rewards="beta", concentration=real(given, 1e-3, 1e9))


def _with_world(environment: Environment, spec: RewardTable) -> Environment:
    """A key that changes nothing is left out, so that it gets no id of its own."""
    with located("delay"):
        delay = Delay() if spec.delay is None else read_delay(spec.delay)
        if isinstance(spec.delay, Mapping) and environment.rewards != "bernoulli":
            raise InputError(
                "success and failure need rewards of 0 and 1, and these lie between. "
                "Give one delay for all, such as delay = 5_000"
            )
    return replace(
        environment,
        delay=None if delay == Delay() else delay,
        drift=_read_change("drift", spec.drift),
        absence=_read_change("absence", spec.absence),
    )


def _read_change(key: str, table: object) -> Change | None:
    if table is None:
        return None
    with located(key):
        if not isinstance(table, Mapping):
            raise InputError(
                f"{shown(table)} is not a table. Write {key} = {{ every = 10_000, share = 0.3 }}"
            )
        spec = check_table(ChangeTable, table)
    with located(f"{key}.every"):
        every = whole(spec.every, 1, MAX_ROUNDS)
    with located(f"{key}.share"):
        share = real(spec.share, 0, 1)
    return Change(every, share) if share else None
