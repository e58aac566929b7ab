"""The keys that say how to read a file."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import PydanticCustomError

from bfray.common.tables import KeyTable, Name, as_list

FILE_EXAMPLES = {
    "scale": "scale = [1, 5]",
    "delimiter": 'delimiter = ";"',
    "time": 'time = "Day" or time = ["Date", "Time"]',
    "guess": "guess = false",
    "groups_from": 'groups_from = "items.csv"',
}

Source = Any  # a path, or a Polars, pandas or Arrow frame


def is_frame(value: object) -> bool:
    return hasattr(type(value), "columns") or hasattr(value, "__arrow_c_stream__")


def source_name(source: Source) -> str:
    return "the frame" if is_frame(source) else Path(source).name


def within(folder: Path, source: Source) -> Source:
    return source if is_frame(source) else folder / os.path.expanduser(source)


def _as_source(value: object) -> Source:
    if isinstance(value, str | os.PathLike):
        if os.fspath(value):
            return os.fspath(value)
    elif is_frame(value):
        return value
    raise PydanticCustomError("source", "It should be a path, or in Python a frame")


def _as_delimiter(value: str) -> str:
    if len(value) != 1 or value in '"\r\n\0':
        raise PydanticCustomError("delimiter", "It should be one character, and no quote")
    return value


def _as_lookup(value: object) -> object:
    return value if isinstance(value, dict) else {"file": value}


def _as_group(value: object) -> object:
    return None if value is False else value


def _as_texts(value: object) -> list[str]:
    return [str(item) for item in as_list(value)]


def _for_each_role(value: object) -> object:
    return value if isinstance(value, dict) else dict.fromkeys(get_args(Role), value)


Role = Literal[
    "group",
    "arm",
    "reward",
    "mean",
    "trials",
    "successes",
    "time",
    "count",
    "weight",
    "kind",
    "slot",
    "id",
]
DateOrder = Literal["day-first", "month-first", "year-first"]
Texts = Annotated[list[str], BeforeValidator(_as_texts)]


class Reading(KeyTable):
    """What a file alone may not settle."""

    encoding: Name | None = None
    delimiter: Annotated[str, AfterValidator(_as_delimiter)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Name | None = None
    dates: DateOrder | None = None
    missing: Annotated[dict[Role, Texts], BeforeValidator(_for_each_role)] = Field(
        default_factory=dict
    )
    empty: Literal["zero", "drop"] | None = None
    guess: bool = True

    def markers(self, role: str) -> list[str]:
        """Give the texts that mark a missing value in a role's column."""
        # A log's `count` and `reward` are read as a table's trials and successes.
        keys = {"trials": "count", "successes": "reward"}.get(role), role.split()[0]
        return [
            text.strip() for key, texts in self.missing.items() if key in keys for text in texts
        ]


class Lookup(Reading):
    """A file of each arm's group. Its columns are named as the main file's, unless given."""

    file: Annotated[Source, BeforeValidator(_as_source)]
    group: Name | None = None
    arm: Name | None = None


class LogKeys(Reading):
    """The columns of a log and how to read its rewards, for the audit and for a sweep alike."""

    group: Annotated[Name | None, BeforeValidator(_as_group)] = "group"  # None: all in one
    arm: Name = "arm"
    reward: Name | None = None
    count: Name | None = None
    success: Texts | None = None
    scale: Annotated[list[Any], Field(min_length=2, max_length=2)] | None = None
    at_most: Any = None
    at_least: Any = None
    groups_from: Annotated[Lookup, BeforeValidator(_as_lookup)] | None = None
    time: Annotated[list[Name], BeforeValidator(as_list), Field(min_length=1)] | None = None
    weight: Name | None = None
    kind: Name | None = None
    slot: Name | None = None
    id: Name | None = None


class FileTable(LogKeys):
    file: Annotated[Source, BeforeValidator(_as_source)]
    slots: Any = None  # each slot's attention, if it is known
    mean: Name | None = None
    trials: Name | None = None
    successes: Name | None = None
    min_rows: Any = 1
    add_up: bool = False
    periods: Any = None
    uncertain: bool = False
