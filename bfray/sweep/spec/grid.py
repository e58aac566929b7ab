"""A `[[grid]]` block into configurations."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from bfray.bandit.environments import Environment
from bfray.bandit.merits import PARAMETER_NAMES
from bfray.bandit.shares import named_shares
from bfray.common.errors import Caution, InputError, located, unknown
from bfray.common.notation import toml_value
from bfray.common.numbers import real, short, shown
from bfray.engines.reading import keys_used_by, read_setting
from bfray.engines.settings import BATCH_KEYS, DEFAULTS, SETTINGS
from bfray.plugins.code import UserCode
from bfray.plugins.find import names_code
from bfray.sweep.spec.axes import Combinations, GridAxis
from bfray.sweep.spec.fitting import AS_A_FUNCTION, cautions, fitted
from bfray.sweep.spec.model import Config
from bfray.sweep.spec.own_code import CodeReader
from bfray.sweep.spec.parameters import Signature, check_all_taken, plain_parameter
from bfray.sweep.spec.ranges import with_ranges
from bfray.sweep.spec.schema import VARIABLE_KEYS, GridTable
from bfray.sweep.spec.variants import Variants, Variation, environment_axes, takes

_ROLES = ("policy", "merit")  # These may be a user's code, with parameters.
_INSTEAD_OF_NONE = {
    "floors": 'Use floors = "scored" to measure the floors without keeping them, or beta = 0',
    "order": 'The other order is "turns"',
    "adjust": "Use adjust = false for that",
}
_BY_GROUP = [key for key, setting in SETTINGS.items() if setting.is_by_group]


class GridBlock:
    """A block's checked axes. Its size is known before any configuration or variant is made."""

    def __init__(
        self, table: GridTable, variants: Variants, horizon: object, code: CodeReader
    ) -> None:
        self._variants = variants
        self._code = code
        self._notes = code.notes
        self._listed = _listed_settings(table, horizon)
        self._shares: dict[tuple[str, tuple[str, ...]], list[Any]] = {}
        self._warn_of_none()
        axes = {key: self._setting_axis(key, table) for key in SETTINGS}
        _check_classes(axes["policy"].values, self._listed, self._notes)
        policies = axes["policy"]
        followers = [
            [*parameters, *(axes[key] for key in keys_used_by(policy))]
            for policy, parameters in zip(policies.values, policies.followers, strict=True)
        ]
        self._environments = _environment_axis(table, variants.tables)
        self._combinations = Combinations(
            [self._environments, replace(policies, followers=followers)], table.together
        )

    def count(self) -> int:
        """Count its configurations. Any that turn out to be the same are counted twice."""
        return self._combinations.count()

    def varied_environments(self) -> list[str]:
        axis = self._environments
        return [name for name, own in zip(axis.values, axis.followers, strict=True) if own]

    def __iter__(self) -> Iterator[Config]:
        for values in self._combinations:
            variations = [value for value in values.values() if isinstance(value, Variation)]
            environment = self._variants.read(values["environment"], variations)
            chosen = {key: values[key] for key in SETTINGS if key in values}
            chosen |= {role: _with_parameters(role, values, self._code) for role in _ROLES}
            for key in _BY_GROUP:
                shares = self._shares_for(key, environment)
                if key in chosen:
                    chosen[key] = shares[chosen[key]]
            settings = fitted(chosen, environment)
            warnings = map(Caution, cautions(settings, environment))
            self._notes += [warning for warning in warnings if warning not in self._notes]
            config = Config.identified(environment, settings)
            yield config if settings.merit_code else replace(config, axes=_merit_axis(values))

    def _setting_axis(self, key: str, table: GridTable) -> GridAxis:
        values = self._listed[key]
        if key in _ROLES:
            return _code_axis(key, values, getattr(table, f"{key}_params"), self._code)
        if key in _BY_GROUP:  # Shares can only be read once the groups are known.
            return GridAxis(key, range(len(values)))
        return GridAxis(key, [read_setting(key, value, ()) for value in values])

    def _shares_for(self, key: str, environment: Environment) -> list[Any]:
        known = f"{key} {environment.name}", environment.groups
        if known not in self._shares:
            with located(f"environment {environment.name!r}"):
                self._shares[known] = _read_shares(key, self._listed[key], environment, self._notes)
        return self._shares[known]

    def _warn_of_none(self) -> None:
        for key in BATCH_KEYS:
            default = SETTINGS[key].default
            if default != "none" and "none" in self._listed[key]:
                hint = _INSTEAD_OF_NONE.get(key, "")
                self._notes.append(
                    Caution(
                        f'{key} = "none" means the default, which is {toml_value(default)}, so it '
                        f"switches nothing off. {hint}"
                    )
                )


def _listed_settings(table: GridTable, horizon: object) -> dict[str, list[Any]]:
    """Give each setting's values as they were written, or its default."""
    listed = {}
    for key, default in (DEFAULTS | {"horizon": horizon}).items():
        with located(key):
            listed[key] = with_ranges(getattr(table, key) or [default])
    if listed["horizon"] == [None]:
        raise InputError("horizon is missing. Add horizon = 1_000_000 at the top of the file")
    if not isinstance(listed["mean_range"][0], list | tuple):  # A flat list is one range.
        listed["mean_range"] = [listed["mean_range"]]
    return listed


def _environment_axis(table: GridTable, known: Mapping[str, Any]) -> GridAxis:
    """Give the chosen environments, each followed by the axes over the keys that it takes."""
    names = table.environment or list(known)
    for name in names:
        if name not in list(known):
            with located("environment"):
                raise unknown("environment", name, known)
    given = {key: getattr(table, key) for key in VARIABLE_KEYS if getattr(table, key) is not None}
    axes = environment_axes(given)
    followers = [[axis for axis in axes if takes(known[name], axis)] for name in names]
    for axis in axes:
        if not any(axis in own for own in followers):
            raise InputError(
                f"{axis.name}: no environment of this block takes this key, since its means come "
                "from elsewhere. Remove it"
            )
    return GridAxis("environment", names, followers)


def _code_axis(
    role: str, names: list[Any], params: Mapping[str, list[Any]], reader: CodeReader
) -> GridAxis:
    """Give the policies or the merits, each followed by the axes of its own parameters."""
    parameters = {}
    with located(f"{role}_params"):
        for name, values in params.items():
            plain = [plain_parameter(name, value) for value in with_ranges(values)]
            parameters[name] = GridAxis(f"{role}_params.{name}", plain)
    values = []
    signatures = []
    for name in names:
        value, signature = _read_code(role, name, reader)
        values.append(value)
        signatures.append(signature)
    with located(f"{role}_params"):
        taken = [signature.taken_from(parameters) for signature in signatures]
        check_all_taken(parameters, signatures, role)
    return GridAxis(role, values, [[parameters[name] for name in own] for own in taken])


def _read_code(role: str, name: Any, reader: CodeReader) -> tuple[Any, Signature]:
    if names_code(name):
        with located(role):
            return reader.read(role, name)
    if role == "merit" and name in list(PARAMETER_NAMES):
        return name, Signature(f'merit = "{name}"', {PARAMETER_NAMES[name]: True})
    return read_setting(role, name, ()), Signature(name, {})


def _parameters(role: str, values: Mapping[str, Any]) -> dict[str, Any]:
    prefix = f"{role}_params."
    own = sorted(name for name in values if name.startswith(prefix))
    return {name.removeprefix(prefix): values[name] for name in own}


def _with_parameters(role: str, values: Mapping[str, Any], reader: CodeReader) -> str | UserCode:
    chosen: str | UserCode = values[role]
    parameters = _parameters(role, values)
    if isinstance(chosen, UserCode):
        return reader.with_params(chosen, parameters)
    if not parameters:
        return chosen
    [(name, number)] = parameters.items()
    with located(f"merit_params.{name}"):
        return str(read_setting("merit", f"{chosen}({short(real(number))})", ()))


def _merit_axis(values: Mapping[str, Any]) -> dict[str, Any]:
    return {f"merit_params_{name}": value for name, value in _parameters("merit", values).items()}


def _check_classes(
    policies: Sequence[Any], listed: Mapping[str, list[Any]], notes: list[str]
) -> None:
    classes = [code for code in policies if isinstance(code, UserCode) and not code.is_function]
    if not classes:
        return
    used = [
        key
        for key in BATCH_KEYS
        if any(value not in (None, "none", SETTINGS[key].default) for value in listed[key])
    ]
    if key := next((key for key in used if key != "batch"), None):
        raise InputError(
            f"{key}: {classes[0].reference} is a class, which makes its own choices from its own "
            f"record of rewards. {AS_A_FUNCTION}, or give it a [[grid]] block without {key}"
        )
    if used:
        notes.append(f"{classes[0].reference} is a class, so it runs round by round, with no batch")


def _read_shares(
    key: str, values: Sequence[Any], environment: Environment, notes: list[str]
) -> list[Any]:
    groups = environment.groups
    try:
        axis = [read_setting(key, value, groups) for value in values]
    except InputError as error:
        with suppress(InputError):
            read_setting(key, values, groups)
            error = InputError(f"{error}. For one share a group, write [{shown(values)}]")
        raise error from None
    by_position = (
        read for read, value in zip(axis, values, strict=True) if isinstance(value, list)
    )
    uneven = next((shares for shares in by_position if len(set(shares or ())) > 1), None)
    if uneven and environment.arm_names:  # Sorting the file would move the shares.
        notes.append(
            f"{environment.name}: a {key} by position follows the order of the file's rows, as in "
            f"{shown(named_shares(uneven, groups))}. A {key} by name, {{ group = 0.2 }}, does not"
        )
    return axis
