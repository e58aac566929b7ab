"""The keys that a sweep file may hold. Values are checked where they are used."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from bfray.bandit.numbers import shown
from bfray.errors import InputError, unknown


def as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _as_texts(value: object) -> list[str]:
    return [str(item) for item in as_list(value)]


def _for_each_role(value: object) -> object:
    return value if isinstance(value, dict) else dict.fromkeys(get_args(Role), value)


Role = Literal["group", "arm", "reward", "mean", "trials", "successes"]
Name = Annotated[str, Field(min_length=1)]
Axis = Annotated[list[Any], BeforeValidator(as_list), Field(min_length=1)]
Texts = Annotated[list[str], BeforeValidator(_as_texts)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class SweepTable(_Table):
    name: Name | None = None
    horizon: Any = None
    seeds: Any = 1
    environments: Annotated[dict[str, Any], Field(min_length=1)]
    grid: Axis = Field(default_factory=lambda: [dict[str, Any]()])


class GridTable(_Table):
    environment: Axis | None = None
    policy: Axis | None = None
    beta: Axis | None = None
    delta: Axis | None = None
    merit: Axis | None = None
    sizes: Axis | None = None
    confidence: Axis | None = None
    optimism: Axis | None = None
    refresh: Axis | None = None
    mean_range: Axis | None = None
    horizon: Axis | None = None
    policy_params: dict[str, Axis] = Field(default_factory=dict)
    merit_params: dict[str, Axis] = Field(default_factory=dict)


class RewardTable(_Table):
    rewards: Literal["bernoulli", "beta"] | None = None
    concentration: Any = None


class DrawnTable(RewardTable):
    groups: list[Name] | None = None
    sizes: Annotated[list[Any], Field(min_length=1)]
    uniform: Annotated[list[Any], Field(min_length=1)]


class GivenTable(RewardTable):
    means: Annotated[dict[Name, Axis], Field(min_length=1)]


class FileTable(RewardTable):
    file: Name
    group: Name = "group"
    arm: Name = "arm"
    reward: Name | None = None
    mean: Name | None = None
    trials: Name | None = None
    successes: Name | None = None
    success: Texts | None = None
    scale: Annotated[list[Any], Field(min_length=2, max_length=2)] | None = None
    missing: Annotated[dict[Role, Texts], BeforeValidator(_for_each_role)] = Field(
        default_factory=dict
    )
    min_rows: Any = 1
    add_up: bool = False
    encoding: Name | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = None
    decimal: Literal[".", ","] | None = None


Table = TypeVar("Table", bound=_Table)

_HOMES: dict[str, type[_Table]] = {
    "at the top of the file, above the first [table]": SweepTable,
    "in a [[grid]] block": GridTable,
    "in an [environments.NAME] table with drawn means": DrawnTable,
    "in an [environments.NAME] table with `file`": FileTable,
}
_EXAMPLES = {
    "environments": "[environments.mine] with means = { a = [0.9, 0.6], b = [0.7] }",
    "sizes": "sizes = [5, 10]",
    "uniform": "uniform = [[0.6, 0.85], [0.6, 0.85]]",
    "means": "means = { a = [0.9, 0.6], b = [0.7] }",
    "groups": 'groups = ["minority", "majority"]',
    "scale": "scale = [1, 5]",
    "delimiter": 'delimiter = ";"',
}


def check_table(kind: type[Table], table: object, also_suggest: Iterable[str] = ()) -> Table:
    """`table` as a `kind`, or an error about its first wrong key."""
    if not isinstance(table, Mapping):
        raise InputError(f"{shown(table)} is not a table. Write keys and values under a [heading]")
    for key in table:
        if key not in kind.model_fields:
            homes = [home for home, other in _HOMES.items() if key in other.model_fields]
            if homes:
                raise InputError(f"{key} does not belong here. It goes {homes[0]}")
            raise unknown("key", key, dict.fromkeys([*kind.model_fields, *also_suggest]))
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        problem = error.errors()[0]
    key = ".".join(str(part) for part in problem["loc"])
    example = _EXAMPLES.get(str(problem["loc"][0]))
    if problem["type"] == "missing":
        raise InputError(f"{key} is missing. Add it, such as {example or 'in `bfray init`'}")
    cause = problem["msg"].replace("Input should", "It should").replace("dictionary", "table")
    if problem["type"] in ("too_short", "string_too_short") and not problem["input"]:
        cause = "It is empty: give it a value, or leave the key out"
    fix = f", such as {example}" if example else ""
    raise InputError(f"{key}: {shown(problem['input'])} is not allowed. {cause}{fix}")
