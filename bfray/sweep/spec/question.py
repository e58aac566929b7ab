"""The `[question]` of a sweep file: what it asks, and of which configurations."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bfray.bandit.metrics import Metric
from bfray.common.errors import Caution, InputError, located, unknown
from bfray.common.numbers import real, shown
from bfray.common.tables import KeyTable, as_list, check_table
from bfray.common.text import counted
from bfray.sweep.spec.columns import FIXED_COLUMNS, axis_columns, column_values
from bfray.sweep.spec.matching import column_named, counterparts, hashable, world_of
from bfray.sweep.spec.model import Config

FIRST_STAGE = 16  # seeds
WORST_SLACK = "worst_floor_slack"  # A condition on this is about every run, and not about a mean.

_NUMBER = r"[-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_CONDITION = re.compile(
    rf"\s*(?P<name>[\w.]+)\s*(?P<sign>>=|<=|≥|≤)\s*"
    rf"(?:(?P<number>{_NUMBER})\s*(?P<percent>%)?(?P<of>\s+of\s+baseline)?|baseline)\s*"
)
_EXAMPLES = {
    "such_that": 'such_that = ["unserved <= 10"]',
    "baseline": "baseline = { beta = 0 }",
    "each": 'each = ["merit"]',
}


class Goal(Enum):
    MINIMIZE = "minimize"
    MAXIMIZE = "maximize"
    ESTIMATE = "estimate"


class QuestionTable(KeyTable):
    minimize: str | None = None
    maximize: str | None = None
    estimate: str | None = None
    within: Any = "5%"
    such_that: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)
    baseline: dict[str, Any] | None = None
    each: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)
    confidence: Any = 0.95


@dataclass(frozen=True)
class Condition:
    text: str
    metric: str
    is_at_least: bool
    bound: float
    is_of_baseline: bool  # `bound` is then a factor of the baseline's value.


@dataclass(frozen=True)
class Contest:
    """These configurations compete for one answer."""

    keys: Mapping[str, Any]  # what they share, by column: their world and the values of `each`
    config_ids: tuple[str, ...]
    known_values: tuple[float, ...] | None = None  # of the objective, if that is a setting


@dataclass(frozen=True)
class Question:
    goal: Goal
    objective: str  # a metric, or the column of a setting
    contests: tuple[Contest, ...]
    within: float = 0.05
    is_relative: bool = True  # `within` is then a part of the best value.
    conditions: tuple[Condition, ...] = ()
    baselines: Mapping[str, str] = field(default_factory=dict)  # each configuration's, by id
    confidence: float = 0.95
    written: Mapping[str, Any] = field(default_factory=dict)  # the table, to be stored


def read_question(
    table: object, configs: Sequence[Config], metrics: Mapping[str, Metric], seeds: int
) -> Question:
    spec = check_table(QuestionTable, table, _EXAMPLES)
    goals = [goal for goal in Goal if getattr(spec, goal.value) is not None]
    if len(goals) != 1:
        raise InputError('give one of minimize, maximize and estimate, such as minimize = "regret"')
    [goal] = goals
    if seeds < 2:
        raise InputError(
            "`seeds` is the most that a configuration may get, and one seed shows no doubt. Write "
            "seeds = 4_096, or the like, at the top of the file"
        )
    with located(goal.value):
        objective = _read_objective(goal, getattr(spec, goal.value), configs, metrics)
    with located("within"):
        within, is_relative = _read_within(spec.within)
    with located("confidence"):
        confidence = real(spec.confidence, 0.5, 0.999999)
    with located("such_that"):
        conditions = tuple(_read_condition(text, metrics) for text in spec.such_that)
    _check_parts(spec, goal, conditions, objective in metrics)
    with located("baseline"):
        baselines = _baselines(spec.baseline, configs) if spec.baseline else {}
    with located("each"):
        each = [_column(key, configs) for key in spec.each]
    return Question(
        goal=goal,
        objective=objective,
        contests=_contests(goal, None if objective in metrics else objective, each, configs),
        within=within,
        is_relative=is_relative,
        conditions=conditions,
        baselines=baselines,
        confidence=confidence,
        written=_as_json(spec.model_dump(exclude_unset=True)),
    )


def cautions_of(question: Question, configs: Sequence[Config]) -> Iterator[Caution]:
    """Warn of configurations that cannot be the answer, since they lack the objective."""
    competing = {config_id for contest in question.contests for config_id in contest.config_ids}
    if left_out := [config.id for config in configs if config.id not in competing]:
        yield Caution(
            f"{question.objective} is no number in {counted(len(left_out), 'configuration')}, such "
            f'as {left_out[0]}, so the answer is chosen from the others. If "none" should '
            "compete, write a number in its place"
        )


def _read_objective(
    goal: Goal, name: str, configs: Sequence[Config], metrics: Mapping[str, Metric]
) -> str:
    if name in metrics:
        return name
    if goal is Goal.ESTIMATE:
        raise unknown("metric", name, metrics)
    column = "common_beta" if name == "beta" else name.replace(".", "_")
    types = FIXED_COLUMNS | axis_columns(configs)
    if column not in types:
        numbers = [key for key, kind in types.items() if kind in ("int", "float")]
        raise unknown("metric or setting", name, [*metrics, "beta", *numbers])
    if not any(_number(config, column) is not None for config in configs):
        raise InputError(f"{name} is not a number in any configuration. Name a metric, or vary it")
    if column == "common_beta" and any(_number(config, column) is None for config in configs):
        raise InputError(
            "some configurations give the groups different floors, so they have no one beta. "
            "Give each of them a single number"
        )
    return column


def _number(config: Config, column: str) -> float | None:
    value = column_values(config).get(column)
    if column == "batch" and isinstance(value, str) and value.isdecimal():
        return float(value)
    return None if isinstance(value, bool) or not isinstance(value, int | float) else float(value)


def _read_within(value: object) -> tuple[float, bool]:
    if not isinstance(value, str):
        return real(value, 0, 1e300), False
    if not (match := re.fullmatch(rf"\s*({_NUMBER})\s*%\s*", value)):
        raise InputError(f'{shown(value)} is not allowed. Write a share such as "5%", or an amount')
    return real(float(match[1].replace("_", "")), 0, 100) / 100, True


def _read_condition(text: str, metrics: Mapping[str, Metric]) -> Condition:
    match = _CONDITION.fullmatch(text)
    if not match or (match["of"] and not match["percent"]):
        raise InputError(
            f"{shown(text)} is not a condition. Write a metric, then >= or <=, and then a number "
            'or a share of the baseline: "unserved <= 10", or "reward >= 98% of baseline"'
        )
    name = match["name"]
    is_at_least = match["sign"] in (">=", "≥")
    is_of_baseline = match["number"] is None or bool(match["of"])
    if name not in metrics and name != WORST_SLACK:
        raise unknown("metric", name, [*metrics, WORST_SLACK])
    if name == WORST_SLACK and (is_of_baseline or not is_at_least):
        raise InputError(f'{shown(text)} is not allowed. Write "{WORST_SLACK} >= 0", or the like')
    is_share = name in metrics and metrics[name].unit in ("share", "") and name != "fairness_regret"
    if match["percent"] and not is_of_baseline and not is_share:
        raise InputError(
            f'{shown(text)}: {name} is no share. Give an amount, or add "of baseline" to the share'
        )
    number = Decimal((match["number"] or "1").replace("_", "")) / (100 if match["percent"] else 1)
    return Condition(text.strip(), name, is_at_least, real(number), is_of_baseline)


def _check_parts(
    spec: QuestionTable, goal: Goal, conditions: Sequence[Condition], is_metric: bool
) -> None:
    if goal is Goal.ESTIMATE and (conditions or spec.baseline or spec.each):
        raise InputError(
            "estimate gives a value for every configuration, so it takes no such_that, baseline or "
            "each. Remove them"
        )
    if not is_metric and not conditions:
        raise InputError(
            f"to {goal.value} a setting needs no runs, unless something limits it. Add a "
            'condition, such as such_that = ["expected_reward >= 95% of baseline"]'
        )
    uses_baseline = any(condition.is_of_baseline for condition in conditions)
    if uses_baseline and not spec.baseline:
        raise InputError(
            "a condition speaks of the baseline. Say what it is: baseline = { beta = 0 }"
        )
    if spec.baseline and not uses_baseline:
        raise InputError(
            'no condition uses the baseline. Add one, such as "reward >= 98% of baseline", or '
            "remove it"
        )


def _baselines(values: Mapping[str, Any], configs: Sequence[Config]) -> dict[str, str]:
    found = counterparts(configs, values)
    if lone := next((config for config in configs if config.id not in found), None):
        world = ", ".join(f"{key} = {shown(value)}" for key, value in world_of(lone).items())
        raise InputError(f"no configuration has those values where {world}. Add one to the grid")
    return {config_id: baseline.id for config_id, baseline in found.items()}


def _column(key: str, configs: Sequence[Config]) -> str:
    column = column_named(key, configs)
    has_one_beta = all(len(set(config.settings.beta)) == 1 for config in configs)
    return "common_beta" if column == "beta" and has_one_beta else column


def _contests(
    goal: Goal, setting: str | None, each: Sequence[str], configs: Sequence[Config]
) -> tuple[Contest, ...]:
    """A configuration that lacks the `setting` that is asked about can only be a baseline."""
    if goal is Goal.ESTIMATE:
        return tuple(Contest(world_of(config), (config.id,)) for config in configs)
    keys: dict[Hashable, dict[str, Any]] = {}
    members: dict[Hashable, list[Config]] = defaultdict(list)
    for config in configs:
        if setting is None or _number(config, setting) is not None:
            own = column_values(config) if each else {}
            shared = world_of(config, [setting or ""]) | {key: own.get(key) for key in each}
            keys.setdefault(hashable(shared), shared)
            members[hashable(shared)].append(config)
    return tuple(
        Contest(
            keys=keys[name],
            config_ids=tuple(config.id for config in rivals),
            known_values=tuple(_number(c, setting) or 0.0 for c in rivals) if setting else None,
        )
        for name, rivals in members.items()
    )


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item) for item in value]
    if isinstance(value, int | str | None):
        return value
    return str(value) if isinstance(value, Fraction) else float(value)
