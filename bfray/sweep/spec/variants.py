"""The variants of an environment that a grid makes by varying its keys.

A variant is read from its environment's table with the varied values written into it. It therefore
has the same runs as an environment of that name that was written out by hand.
"""

from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from bfray.bandit.environments import Environment
from bfray.common.errors import InputError, located
from bfray.common.numbers import shown
from bfray.common.tables import as_list
from bfray.data.options import is_frame
from bfray.sweep.spec.axes import GridAxis
from bfray.sweep.spec.columns import FIXED_COLUMNS, column_of
from bfray.sweep.spec.environment_keys import ENVIRONMENT_KEYS
from bfray.sweep.spec.environments import EnvironmentReader, source_table
from bfray.sweep.spec.own_code import CodeReader
from bfray.sweep.spec.ranges import with_ranges

KeyPath = tuple[str, ...]

# A value of one of these is itself a list, so a flat list is one value and not an axis.
_LISTS = ("sizes", "groups", "uniform", "scale")
_MAY_BE_NONE = (*ENVIRONMENT_KEYS, "means_every")


class Variation(NamedTuple):
    """One value of an axis over an environment key."""

    path: KeyPath
    value: Any


def environment_axes(given: Mapping[str, Any]) -> list[GridAxis]:
    """Read the environment keys of a `[[grid]]` block. A table of lists varies its parts."""
    return [axis for key, value in given.items() for axis in _axes_under((key,), value)]


def takes(table: object, axis: GridAxis) -> bool:
    """Say whether an environment has a use for this axis: listed means have no `sizes`."""
    key = axis.values[0].path[0]
    if not isinstance(table, Mapping):
        return False
    is_without_source = not {"file", "means", "uniform"} & table.keys()
    return key in ENVIRONMENT_KEYS or key in source_table(table).model_fields or is_without_source


class Variants:
    """It reads each variant once, and remembers the table that it was read from."""

    def __init__(self, tables: Mapping[str, Any], code: CodeReader) -> None:
        self.tables = tables
        self._reader = EnvironmentReader(code)
        self._read: dict[tuple[object, ...], Environment] = {}
        self._table_of: dict[Environment, Mapping[str, Any]] = {}
        self._varied: dict[KeyPath, None] = {}

    def read(self, name: str, variations: list[Variation]) -> Environment:
        key = name, *map(id, variations)  # Each is one object for as long as its axis lives.
        if key not in self._read:
            table = self.tables[name]
            for variation in variations:
                table = _written(table, variation.path, variation.value)
                self._varied |= dict.fromkeys(_leaves(variation.path, variation.value))
            values = ", ".join(f"{'.'.join(path)} = {shown(value)}" for path, value in variations)
            with located(f"environments.{name}" + (f" with {values}" if variations else "")):
                environment = self._read[key] = self._reader.read(name, table)
            self._table_of[environment] = table
        return self._read[key]

    def columns(self, environment: Environment) -> dict[str, Any]:
        """Give its value of each key that any block has varied, or None where it lacks the key."""
        table = self._table_of[environment]
        values = {column_of(path): _plain(_found(table, path)) for path in self._varied}
        return {name: value for name, value in values.items() if name not in FIXED_COLUMNS}


def _axes_under(path: KeyPath, given: object) -> Iterator[GridAxis]:
    if isinstance(given, Mapping) and given:
        for key, value in given.items():
            yield from _axes_under((*path, key), value)
        return
    name = ".".join(path)
    with located(name):
        values = with_ranges(as_list(given))
        if not values:
            raise InputError("it is empty. Give it a value, or leave the key out")
    if name in _LISTS and not isinstance(values[0], list):
        values = [values]
    yield GridAxis(name, [Variation(path, value) for value in values])


def _written(table: object, path: KeyPath, value: object) -> dict[str, Any]:
    """Copy the table, with this value at this path."""
    copy = dict(table) if isinstance(table, Mapping) else {}
    if len(path) > 1:
        copy[path[0]] = _written(copy.get(path[0]), path[1:], value)
    elif _removes(path, value):
        copy.pop(path[0], None)
    else:
        copy[path[0]] = value
    return copy


def _removes(path: KeyPath, value: object) -> bool:
    is_none = value is None or (isinstance(value, str) and value == "none")
    return is_none and len(path) == 1 and path[0] in _MAY_BE_NONE


def _leaves(path: KeyPath, value: object) -> Iterator[KeyPath]:
    """A value that is a whole table has a column for each of its parts."""
    if isinstance(value, Mapping):
        for key, part in value.items():
            yield from _leaves((*path, key), part)
    elif not _removes(path, value):
        yield path


def _found(table: object, path: KeyPath) -> object:
    for key in path:
        table = table.get(key) if isinstance(table, Mapping) else None
    return None if isinstance(table, Mapping) else table


def _plain(value: object) -> object:
    """Give the value as JSON holds it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, Decimal | Fraction):
        return float(value)
    if callable(value):
        return getattr(value, "__name__", "a function")
    if is_frame(value):
        return "a frame"
    return value if isinstance(value, int | float | str | None) else str(value)
