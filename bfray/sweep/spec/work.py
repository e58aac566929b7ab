"""The keys of an environment that describe its work: `weights`, `busy`, `slots` and `kinds`."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from bfray.bandit.environments import Environment
from bfray.bandit.kinds import Kind
from bfray.bandit.slots import read_slots
from bfray.bandit.workload import read_weights
from bfray.bandit.worlds.delay import Lag, read_lag
from bfray.common.arrays import Booleans
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_KINDS, MAX_OPEN
from bfray.common.numbers import real, short, shown
from bfray.common.tables import Axis, KeyTable, Name, check_table
from bfray.common.text import counted

_MOST_LISTED = 6
_EXAMPLES = {"share": "share = 0.3", "only": 'only = { senior = ["0", "1"] }'}


class KindTable(KeyTable):
    share: Any
    ease: Any = 1
    only: Annotated[dict[Name, Axis], Field(min_length=1)] | None = None


def with_weights(environment: Environment, value: object) -> Environment:
    with located("weights"):
        return _with_weights(environment, value)


def with_busy(environment: Environment, value: object) -> Environment:
    with located("busy"):
        return replace(environment, busy=_read_busy(value))


def with_slots(environment: Environment, value: object) -> Environment:
    with located("slots"):
        return replace(environment, slots=read_slots(value))


def with_kinds(environment: Environment, value: object) -> Environment:
    with located("kinds"):
        return _with_kinds(environment, value)


def weights_in_words(environment: Environment) -> Iterator[str]:
    if not environment.has_weights:
        return
    weights = environment.weights
    uneven = np.flatnonzero(weights != 1).tolist()
    if not uneven:
        yield "all weights are 1"
        return
    texts = (f"{_arm(environment, arm)} has {weights[arm]:.4g}" for arm in uneven)
    others = ", and the others have 1" if len(uneven) < len(weights) else ""
    yield f"weights multiply the arms' merits: {_listed(texts, len(uneven))}{others}"


def busy_in_words(environment: Environment) -> Iterator[str]:
    if busy := environment.busy:
        on_average = " on average" if busy.is_exponential else ""
        yield f"a decision stays open for {busy.rounds:,.6g} rounds{on_average}"


def slots_in_words(environment: Environment) -> Iterator[str]:
    if slots := environment.slots:
        attention = _listed((f"{each:.4g}" for each in slots), len(slots))
        page = f"a page of {counted(len(slots), 'slot')}"
        yield f"a round is {page}, with an attention of {attention}"


def kinds_in_words(environment: Environment) -> Iterator[str]:
    kinds = environment.kinds or ()
    for number, kind in enumerate(kinds[:_MOST_LISTED]):
        line = f"{kind.name} work is {100 * kind.share:.3g}% of the rounds"
        line += f", with an ease of {kind.ease:.3g}"
        if len(environment.may_do) and not environment.may_do[number].all():
            able = np.flatnonzero(environment.may_do[number]).tolist()
            names = _listed((_arm(environment, arm) for arm in able), len(able))
            line += f", and only {names} may do it" if able else ", and no arm may do it"
        yield line
    if len(kinds) > _MOST_LISTED:
        yield f"there are {len(kinds):,} kinds of work in all"


def _arm(environment: Environment, arm: int) -> str:
    return f"{environment.groups[environment.group_of_arm[arm]]}/{environment.arms[arm]}"


def _listed(texts: Iterable[str], count: int) -> str:
    more = f" and {count - _MOST_LISTED:,} more" if count > _MOST_LISTED else ""
    return ", ".join(islice(texts, _MOST_LISTED)) + more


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
    kinds = []
    may_do = []
    for name, table in value.items():
        with located(name):
            spec = check_table(KindTable, table, _EXAMPLES)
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
