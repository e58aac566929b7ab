"""The keys that say how to read a file."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field

from bfray.common.tables import Name, Table, as_list

FILE_EXAMPLES = {"scale": "scale = [1, 5]", "delimiter": 'delimiter = ";"'}


def _as_texts(value: object) -> list[str]:
    return [str(item) for item in as_list(value)]


def _for_each_role(value: object) -> object:
    return value if isinstance(value, dict) else dict.fromkeys(get_args(Role), value)


Role = Literal["group", "arm", "reward", "mean", "trials", "successes"]
Texts = Annotated[list[str], BeforeValidator(_as_texts)]


class RewardTable(Table):
    rewards: Literal["bernoulli", "beta"] | None = None
    concentration: Any = None
    delay: Any = None
    drift: Any = None
    absence: Any = None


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
