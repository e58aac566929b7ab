"""Tables of keys as a user writes them, checked against a model."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bfray.common.errors import InputError, unknown
from bfray.common.numbers import shown


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


Name = Annotated[str, Field(min_length=1)]
Axis = Annotated[list[Any], BeforeValidator(as_list), Field(min_length=1)]


class KeyTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


SomeTable = TypeVar("SomeTable", bound=KeyTable)


def check_table(
    kind: type[SomeTable],
    table: object,
    examples: Mapping[str, str],
    homes: Mapping[str, type[KeyTable]] | None = None,
    also_suggest: Iterable[str] = (),
) -> SomeTable:
    """Return `table` as a `kind`, or raise an error about its first wrong key.

    `homes` has the places where other kinds of table stand, for a key that is only misplaced.
    """
    if not isinstance(table, Mapping):
        raise InputError(f"{shown(table)} is not a table. Write keys and values under a [heading]")
    for key in table:
        if key not in kind.model_fields:
            places = [at for at, other in (homes or {}).items() if key in other.model_fields]
            if places:
                raise InputError(f"{key} does not belong here. It goes {places[0]}")
            raise unknown("key", key, dict.fromkeys([*kind.model_fields, *also_suggest]))
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        problem = error.errors()[0]
    key = ".".join(str(part) for part in problem["loc"])
    example = examples.get(str(problem["loc"][0]))
    if problem["type"] == "missing":
        raise InputError(f"{key} is missing. Add it, such as {example or 'in `bfray init`'}")
    cause = problem["msg"].replace("Input should", "It should").replace("dictionary", "table")
    if problem["type"] in ("too_short", "string_too_short") and not problem["input"]:
        cause = "It is empty: give it a value, or leave the key out"
    fix = f", such as {example}" if example else ""
    raise InputError(f"{key}: {shown(problem['input'])} is not allowed. {cause}{fix}")
