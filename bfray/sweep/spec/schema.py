"""The keys that a sweep file may hold. Values are checked where they are used."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BeforeValidator, Field, create_model

from bfray.common import tables
from bfray.common.tables import Axis, KeyTable, Name, SomeTable, as_list
from bfray.data.options import FILE_EXAMPLES, FileTable
from bfray.engines.settings import SETTINGS
from bfray.sweep.spec.environment_keys import ENVIRONMENT_KEYS
from bfray.sweep.spec.question import QuestionTable


class SweepTable(KeyTable):
    name: Name | None = None
    horizon: Any = None
    seeds: Any = 1
    keep: Literal["all", "finals"] = "all"
    files: Annotated[list[Name], BeforeValidator(as_list)] = Field(default_factory=list)
    timeout: Any = None
    metrics: Annotated[list[Any], BeforeValidator(as_list)] = Field(default_factory=list)
    metric_params: dict[str, Any] = Field(default_factory=dict)
    question: Any = None
    environments: Annotated[dict[str, Any], Field(min_length=1)]
    grid: Axis = Field(default_factory=lambda: [dict[str, Any]()])


class DrawnTable(KeyTable):
    groups: list[Name] | None = None
    sizes: Annotated[list[Any], Field(min_length=1)]
    uniform: Annotated[list[Any], Field(min_length=1)]


class ListedTable(KeyTable):
    means: Annotated[dict[Name, Axis], Field(min_length=1)]


class FunctionTable(KeyTable):
    groups: list[Name] | None = None
    sizes: Annotated[list[Any], Field(min_length=1)]
    means: Any
    means_params: dict[str, Any] = Field(default_factory=dict)
    means_every: Any = None


SOURCE_TABLES: tuple[type[KeyTable], ...] = (DrawnTable, ListedTable, FunctionTable, FileTable)
# Each of these may also stand in a [[grid]] block.
VARIABLE_KEYS = tuple(
    dict.fromkeys(
        [*(key for kind in SOURCE_TABLES for key in kind.model_fields), *ENVIRONMENT_KEYS]
    )
)


class _GridExtras(KeyTable):
    environment: Axis | None = None
    policy_params: dict[str, Axis] = Field(default_factory=dict)
    merit_params: dict[str, Axis] = Field(default_factory=dict)
    together: list[Any] = Field(default_factory=list)


_SETTING_FIELDS: dict[str, Any] = dict.fromkeys(SETTINGS, (Axis | None, None))
_VARIABLE_FIELDS: dict[str, Any] = dict.fromkeys(VARIABLE_KEYS, (Any, None))
_WORLD_FIELDS: dict[str, Any] = dict.fromkeys(ENVIRONMENT_KEYS, (Any, None))
if TYPE_CHECKING:
    GridTable = _GridExtras
else:
    GridTable = create_model(
        "GridTable", __base__=_GridExtras, **_SETTING_FIELDS, **_VARIABLE_FIELDS
    )

_HOMES: dict[str, type[KeyTable]] = {
    "at the top of the file, above the first [table]": SweepTable,
    "in an [environments.NAME] table": create_model(
        "WorldTable", __base__=KeyTable, **_WORLD_FIELDS
    ),
    "in an [environments.NAME] table with drawn means": DrawnTable,
    "in an [environments.NAME] table with `file`": FileTable,
    'in an [environments.NAME] table with means = "module:function"': FunctionTable,
    "in a [[grid]] block": GridTable,
    "in the [question] table": QuestionTable,
}
_EXAMPLES = {
    "environments": "[environments.mine] with means = { a = [0.9, 0.6], b = [0.7] }",
    "sizes": "sizes = [5, 10]",
    "uniform": "uniform = [[0.6, 0.85], [0.6, 0.85]]",
    "means": "means = { a = [0.9, 0.6], b = [0.7] }",
    "groups": 'groups = ["minority", "majority"]',
    "files": 'files = ["priors.csv", "lib/"]',
    "metric_params": "metric_params = { need = 0.1 }",
    "together": 'together = [["sizes", "horizon"]]',
}


def check_table(
    kind: type[SomeTable], table: object, also_suggest: Iterable[str] = ()
) -> SomeTable:
    return tables.check_table(kind, table, _EXAMPLES | FILE_EXAMPLES, _HOMES, also_suggest)
