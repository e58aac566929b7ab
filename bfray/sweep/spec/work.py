"""The keys of an environment that describe its work: `weights`, `busy`, `slots` and `kinds`."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.kinds import Kind
from bfray.bandit.slots import read_slots
from bfray.bandit.workload import read_weights
from bfray.bandit.worlds.delay import Lag, read_lag
from bfray.common.arrays import Booleans
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_CELLS, MAX_KINDS, MAX_OPEN
from bfray.common.numbers import real, short, shown
from bfray.data.options import RewardTable
from bfray.sweep.spec.schema import KindTable, check_table


def with_work(environment: Environment, spec: RewardTable) -> Environment:
    """A data file may already have given the environment weights, slots or kinds."""
    if spec.weights is not None:
        with located("weights"):
            environment = _with_weights(environment, spec.weights)
    if spec.busy is not None:
        with located("busy"):
            environment = replace(environment, busy=_read_busy(spec.busy))
    if spec.slots is not None:
        with located("slots"):
            environment = replace(environment, slots=read_slots(spec.slots))
    if spec.kinds is not None:
        with located("kinds"):
            environment = _with_kinds(environment, spec.kinds)
    if environment.kinds and len(environment.kinds) * sum(environment.sizes) > MAX_CELLS:
        raise InputError(f"kinds times arms are past the limit of {MAX_CELLS:,}. Use fewer kinds")
    return environment


def _with_weights(environment: Environment, value: object) -> Environment:
    if environment.has_weights:
        raise InputError("the file's `weight` column gives them already. Remove one of the two")
    given = read_weights(value, environment.names)
    weights = [
        given.get(group, {}).get(name, 1.0)
        for group, names in environment.names.items()
        for name in names
    ]
    return replace(environment, weights=np.array(weights)) if set(weights) != {1} else environment


def _read_busy(value: object) -> Lag | None:
    try:
        busy = read_lag(value)
        if busy.rounds <= MAX_OPEN:
            return busy if busy.rounds else None
    except InputError:
        pass
    raise InputError(
        f"{shown(value)} is not allowed. Write the rounds for which a decision stays open, such "
        f'as 8 or "exponential(8)", up to {MAX_OPEN:,}'
    )


def _with_kinds(environment: Environment, value: object) -> Environment:
    if environment.kinds:
        raise InputError("the file's `kind` column gives them already. Remove one of the two")
    if not isinstance(value, Mapping) or not 1 <= len(value) <= MAX_KINDS:
        raise InputError(
            f"give a table of 1 to {MAX_KINDS} kinds, such as "
            "{ easy = { share = 0.6, ease = 1 }, hard = { share = 0.4, ease = 0.2 } }"
        )
    kinds, may_do = [], []
    for name, table in value.items():
        with located(name):
            spec = check_table(KindTable, table)
            with located("share"):
                share = real(spec.share, 0, 1)
            with located("ease"):
                kinds.append(Kind(name, share, real(spec.ease, 1e-9, 1)))
            with located("only"):
                may_do.append(_allowed(environment, spec.only))
    total = math.fsum(kind.share for kind in kinds)
    if abs(total - 1) > 1e-9:
        raise InputError(
            f"the shares {shown([kind.share for kind in kinds])} add up to "
            f"{short(round(total, 12))}. Make them add up to 1"
        )
    allowed = np.array(may_do)
    return replace(
        environment, kinds=tuple(kinds), may_do=allowed[0, :0] if allowed.all() else allowed
    )


def _allowed(environment: Environment, only: Mapping[str, list[object]] | None) -> Booleans:
    allowed = np.full(sum(environment.sizes), only is None)
    for group, listed in (only or {}).items():
        if group not in environment.groups:
            raise unknown("group", group, environment.groups)
        first = environment.slices[environment.groups.index(group)].start
        places = {name: place for place, name in enumerate(environment.names[group], first)}
        for name in map(str, listed):
            if name not in places:
                raise unknown(f"arm of {group!r}", name, places)
            allowed[places[name]] = True
    return allowed
