"""The keys that a sweep file may hold. Values are checked where they are used."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import Field, create_model

from bfray.common import tables
from bfray.common.tables import Axis, Kind, Name, Table
from bfray.data.options import FILE_EXAMPLES, FileTable, RewardTable
from bfray.engines.settings import SETTINGS


class SweepTable(Table):
    name: Name | None = None
    horizon: Any = None
    seeds: Any = 1
    keep: Literal["all", "finals"] = "all"
    environments: Annotated[dict[str, Any], Field(min_length=1)]
    grid: Axis = Field(default_factory=lambda: [dict[str, Any]()])


class _GridExtras(Table):
    environment: Axis | None = None
    sizes: Axis | None = None
    policy_params: dict[str, Axis] = Field(default_factory=dict)
    merit_params: dict[str, Axis] = Field(default_factory=dict)


_AXES: dict[str, Any] = dict.fromkeys(SETTINGS, (Axis | None, None))
if TYPE_CHECKING:
    GridTable = _GridExtras
else:
    GridTable = create_model("GridTable", __base__=_GridExtras, **_AXES)


class DrawnTable(RewardTable):
    groups: list[Name] | None = None
    sizes: Annotated[list[Any], Field(min_length=1)]
    uniform: Annotated[list[Any], Field(min_length=1)]


class GivenTable(RewardTable):
    means: Annotated[dict[Name, Axis], Field(min_length=1)]


class ChangeTable(Table):
    every: Any
    share: Any


class KindTable(Table):
    share: Any
    ease: Any = 1
    only: Annotated[dict[Name, Axis], Field(min_length=1)] | None = None


_HOMES: dict[str, type[Table]] = {
    "at the top of the file, above the first [table]": SweepTable,
    "in a [[grid]] block": GridTable,
    "in an [environments.NAME] table": RewardTable,
    "in an [environments.NAME] table with drawn means": DrawnTable,
    "in an [environments.NAME] table with `file`": FileTable,
}
_EXAMPLES = {
    "environments": "[environments.mine] with means = { a = [0.9, 0.6], b = [0.7] }",
    "sizes": "sizes = [5, 10]",
    "uniform": "uniform = [[0.6, 0.85], [0.6, 0.85]]",
    "means": "means = { a = [0.9, 0.6], b = [0.7] }",
    "groups": 'groups = ["minority", "majority"]',
    "every": "every = 10_000",
    "share": "share = 0.3",
    "only": 'only = { senior = ["0", "1"] }',
}


def check_table(kind: type[Kind], table: object, also_suggest: Iterable[str] = ()) -> Kind:
    return tables.check_table(kind, table, _EXAMPLES | FILE_EXAMPLES, _HOMES, also_suggest)
