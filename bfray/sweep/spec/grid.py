"""A `[[grid]]` block into configurations."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

from bfray.bandit.environments import Environment
from bfray.bandit.shares import named_shares
from bfray.common.errors import Caution, InputError, located, unknown
from bfray.common.limits import MAX_RUNS
from bfray.common.numbers import real, shown
from bfray.engines.reading import keys_used_by, read_setting
from bfray.engines.settings import BATCH_KEYS, DEFAULTS, SETTINGS
from bfray.plugins.code import UserCode
from bfray.plugins.find import as_policy, find_code, names_code, parameters_of
from bfray.sweep.spec.environments import resized
from bfray.sweep.spec.fitting import AS_A_FUNCTION, cautions, fitted
from bfray.sweep.spec.model import Config
from bfray.sweep.spec.schema import GridTable


class Block:
    """A block's checked axes. Its size is known before anything is expanded."""

    def __init__(
        self,
        table: GridTable,
        environments: Mapping[str, Environment],
        horizon: object,
        folder: Path,
        notes: list[str],
    ) -> None:
        defaults = DEFAULTS | {"horizon": horizon}
        given = {key: getattr(table, key) or [value] for key, value in defaults.items()}
        if given["horizon"] == [None]:
            raise InputError("horizon is missing. Add horizon = 1_000_000 at the top of the file")
        given["mean_range"] = _list_of_lists(given["mean_range"])
        for role in ("policy", "merit"):
            params = getattr(table, f"{role}_params")
            given[role] = _with_user_code(role, given[role], params, folder, notes)
        by_group = {key: given.pop(key) for key in SETTINGS if SETTINGS[key].is_by_group}
        shared = {key: _read_axis(key, values, ()) for key, values in given.items()}
        self._notes = notes
        self._axes: list[tuple[Environment, dict[str, list[Any]]]] = []
        for sized in _environments(table, environments):
            with located(f"environment {sized[0].name!r}"):
                own = {k: _read_by_group(k, v, sized[0], notes) for k, v in by_group.items()}
            _check_classes(axes := shared | own, notes)
            self._axes += [(environment, axes) for environment in sized]

    def __len__(self) -> int:
        """Capped, since `len` cannot return a huge number."""
        return min(sum(math.prod(map(len, axes.values())) for _, axes in self._parts()), 10**18)

    def __iter__(self) -> Iterator[Config]:
        for environment, axes in self._parts():
            for values in itertools.product(*axes.values()):
                settings = fitted(dict(zip(axes, values, strict=True)), environment)
                warnings = map(Caution, cautions(settings, environment))
                self._notes += [warning for warning in warnings if warning not in self._notes]
                yield Config.identified(environment, settings)

    def _parts(self) -> Iterator[tuple[Environment, dict[str, list[Any]]]]:
        for environment, axes in self._axes:
            for policy in axes["policy"]:
                used = {key: axes[key] for key in keys_used_by(policy)}
                yield environment, {"policy": [policy]} | used


def _check_classes(axes: Mapping[str, list[Any]], notes: list[str]) -> None:
    classes = [p for p in axes["policy"] if isinstance(p, UserCode) and not p.is_function]
    used = [key for key in BATCH_KEYS if classes and axes[key] != [None]]
    if key := next((key for key in used if key != "batch"), None):
        raise InputError(
            f"{key}: {classes[0].reference} is a class, which makes its own choices from its own "
            "record of rewards. "
            f"{AS_A_FUNCTION}, or give it a [[grid]] block without {key}"
        )
    if used:
        notes.append(f"{classes[0].reference} is a class, so it runs round by round, with no batch")


def _read_axis(key: str, values: Sequence[object], groups: Sequence[str]) -> list[Any]:
    checked = [read_setting(key, value, groups) for value in values]
    return list({repr(value): value for value in checked}.values())


def _read_by_group(
    key: str, values: list[Any], environment: Environment, notes: list[str]
) -> list[Any]:
    groups = environment.groups
    try:
        axis = _read_axis(key, values, groups)
    except InputError as error:
        with suppress(InputError):
            read_setting(key, values, groups)
            error = InputError(f"{error}. For one share a group, write [{shown(values)}]")
        raise error from None
    by_position = (read_setting(key, value, groups) for value in values if isinstance(value, list))
    uneven = next((shares for shares in by_position if len(set(shares or ())) > 1), None)
    if uneven and environment.arm_names:  # sorting the file would move the shares
        notes.append(
            f"{environment.name}: a {key} by position follows the order of the file's rows, as in "
            f"{shown(named_shares(uneven, groups))}. A {key} by name, {{ group = 0.2 }}, does not"
        )
    return axis


def _list_of_lists(values: list[Any]) -> list[Any]:
    """For a setting that is itself a list, a flat list is one value."""
    return values if isinstance(values[0], list | tuple) else [values]


def _environments(table: GridTable, known: Mapping[str, Environment]) -> list[list[Environment]]:
    """Each chosen environment, in each of its sizes."""
    chosen = []
    for name in table.environment or known:
        if name not in list(known):
            with located("environment"):
                raise unknown("environment", name, known)
        chosen.append(known[name])
    if table.sizes is None:
        return [[environment] for environment in chosen]
    if not any(environment.uniform for environment in chosen):
        raise InputError("sizes: only an environment with `uniform` can be resized. Remove sizes")
    return [
        [resized(environment, sizes) for sizes in _list_of_lists(table.sizes)]
        if environment.uniform
        else [environment]
        for environment in chosen
    ]


def _with_user_code(
    role: str, names: list[Any], params: Mapping[str, list[Any]], folder: Path, notes: list[str]
) -> list[Any]:
    """Replace each `module:name` by its code, once for each combination of its parameters."""
    with located(f"{role}_params"):
        params = {name: _parameter_axis(name, values) for name, values in params.items()}
    expanded: list[Any] = []
    accepted: set[str] = set()
    for name in names:
        if not names_code(name):
            expanded.append(name)
            continue
        with located(role):
            code = find_code(str(name), folder)
            takes = parameters_of(code, role, notes)
        code = as_policy(code) if role == "policy" else code
        accepted |= set(params if takes is None else takes)
        own = {key: values for key, values in params.items() if takes is None or key in takes}
        expanded += _combinations(code, role, own, takes or {}, params)
    for key in params:
        if not accepted:
            raise InputError(f"{role}_params: no {role} in this block takes parameters. Remove it")
        if key not in accepted:
            with located(f"{role}_params"):
                raise unknown("parameter", key, sorted(accepted))
    return expanded


def _combinations(
    code: UserCode,
    role: str,
    own: Mapping[str, list[Any]],
    takes: Mapping[str, bool],
    given: Mapping[str, list[Any]],
) -> list[UserCode]:
    for key, is_required in takes.items():
        if is_required and key not in own:
            others = f" (it has {', '.join(given)})" if given else ""
            raise InputError(f"{role}_params: {code.reference} needs {key}{others}. Add it")
    if math.prod(map(len, own.values())) > MAX_RUNS:
        raise InputError(f"{role}_params: more than {MAX_RUNS:,} combinations. List fewer values")
    return [
        replace(code, params=dict(sorted(zip(own, values, strict=True))))
        for values in itertools.product(*own.values())
    ]


def _parameter_axis(name: str, values: list[Any]) -> list[Any]:
    def plain(value: object) -> float:
        if isinstance(value, Decimal):
            return real(value)
        raise InputError(f"{shown(value)} is not allowed. Use numbers, text, booleans or lists")

    with located(name):
        if not name.isidentifier():
            raise InputError("this is not a Python name. Rename the parameter")
        return list(json.loads(json.dumps(values, default=plain)))
