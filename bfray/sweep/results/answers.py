"""A question's answers, as a table and in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from bfray.common.notation import rounded, to_csv
from bfray.common.numbers import short
from bfray.common.statistics import Estimate
from bfray.common.text import counted
from bfray.sweep.results.inquiry import Inquiry
from bfray.sweep.results.labels import describe_all, label, varying
from bfray.sweep.results.race import Race, Standing, Status
from bfray.sweep.results.store import ANSWERS, Store
from bfray.sweep.results.tables import settings_row, settings_schema
from bfray.sweep.spec.columns import axis_text
from bfray.sweep.spec.question import WORST_SLACK, Goal, Question

_COLUMNS = {
    "status": pa.string(),
    "config_id": pa.string(),
    "value": pa.float64(),
    "low": pa.float64(),
    "high": pa.float64(),
    "seeds": pa.int64(),
    "rivals": pa.list_(pa.string()),
    "seeds_needed": pa.int64(),
}
_MOST_NAMED = 3  # rivals in a sentence
_MOST_SEEDS_NAMED = 10**7
_UNSEEN_FAILURES = 3  # An event that n runs lack has a chance under 3/n, at 95% confidence.


def answers_table(store: Store, inquiry: Inquiry) -> pa.Table:
    """Give a row for each answer: the keys that it is for, and then `_COLUMNS`."""
    keys = list(dict.fromkeys(key for race in inquiry.races for key in race.contest.keys))
    rows = []
    for race in inquiry.races:
        settings = settings_row(store.sweep, store.configs[race.contest.config_ids[0]])
        rows.append({key: settings[key] for key in keys} | _answer(inquiry, race))
    schema = settings_schema(store.sweep)
    return pa.Table.from_pylist(rows, pa.schema([*map(schema.field, keys), *_COLUMNS.items()]))


def write_answers(store: Store) -> None:
    if store.inquiry:
        table = answers_table(store, store.inquiry)
        store.folder.write(ANSWERS, to_csv(table.column_names, table.to_pylist()))


def _answer(inquiry: Inquiry, race: Race) -> dict[str, Any]:
    ids = race.contest.config_ids
    question = race.question
    is_estimate = question.goal is Goal.ESTIMATE
    is_open = (race.standings == Standing.OPEN) & (not is_estimate)
    is_short = race.is_over and race.status is Status.UNDECIDED and math.isfinite(race.seeds_needed)
    row = dict.fromkeys(_COLUMNS) | {
        "status": race.status.value,
        "config_id": ids[0] if is_estimate else None,
        "rivals": [ids[place] for place in np.flatnonzero(is_open)],
        "seeds_needed": int(min(race.seeds_needed, 1e18)) if is_short else None,
    }
    if race.leader is None:
        return row
    seeds = int(race.judged_seeds[race.leader])
    if race.contest.known_values:
        ends = [race.contest.known_values[race.leader]] * 3
    else:
        estimate = Estimate.of(inquiry.values(ids[race.leader], question.objective, seeds))
        ends = list(
            map(float, estimate.interval(race.risk if is_estimate else 1 - question.confidence))
        )
    return (
        row
        | dict(zip(("value", "low", "high"), ends, strict=True))
        | {"config_id": ids[race.leader], "seeds": seeds}
    )


class AnswerWording:
    """It puts a question's answers into sentences, for the terminal, the report and MLflow."""

    def __init__(self, store: Store, inquiry: Inquiry) -> None:
        self._store = store
        self._inquiry = inquiry
        self._question = inquiry.question
        described = describe_all(store.sweep.configs)
        keys = list(dict.fromkeys(["policy", *varying(described)]))
        self.names = {
            c.id: label(own, keys) for c, own in zip(store.sweep.configs, described, strict=True)
        }
        first = inquiry.races[0].contest.keys
        every = [race.contest.keys for race in inquiry.races]
        self._varied = [key for key in first if any(each.get(key) != first[key] for each in every)]

    def place(self, race: Race) -> str:
        """Say which of several answers this is, or nothing if there is only one."""
        keys = race.contest.keys
        return ", ".join(f"{_plain_name(key)} = {axis_text(keys.get(key))}" for key in self._varied)

    def answer(self, race: Race) -> str:
        row = _answer(self._inquiry, race)
        if self._question.goal is Goal.ESTIMATE:
            return self._estimate(race, row)
        sentences = [self._verdict(race, row)]
        if breaches := self._breaches(row):
            sentences.append(
                f"It broke a floor in {breaches:,} of its {row['seeds']:,} runs. To rule that out, "
                f'add "{WORST_SLACK} >= 0" to such_that.'
            )
        if row["rivals"]:
            sentences.append(self._open_rivals(race, row))
        if row["config_id"]:
            sentences.append(self._grounds(race, row))
        if failed := int((race.standings == Standing.HAS_FAILED_RUNS).sum()):
            sentences.append(f"Left out for failed runs: {counted(failed, 'configuration')}.")
        text = " ".join(sentences)
        return f"Where {place}: {text}" if (place := self.place(race)) else text

    def _breaches(self, row: Mapping[str, Any]) -> int:
        """Count the leader's runs that broke a floor."""
        if row["config_id"] is None:
            return 0
        slacks = self._inquiry.values(row["config_id"], "min_floor_slack", row["seeds"])
        return int((slacks < 0).sum())

    def _estimate(self, race: Race, row: Mapping[str, Any]) -> str:
        subject = f"The {self._question.objective} of {self.names[row['config_id']]}"
        if row["value"] is None:
            return f"{subject} is unknown, since its runs have failed or are not finished."
        text = f"{subject} is {_with_interval(row)}, from {counted(row['seeds'], 'seed')}."
        if race.status is Status.ANSWERED:
            return text
        return f"{text} That is not yet within {_within(self._question)}. {_remedy(race, row)}"

    def _verdict(self, race: Race, row: Mapping[str, Any]) -> str:
        question = self._question
        conditions = " and ".join(condition.text for condition in question.conditions)
        if race.status is Status.IMPOSSIBLE:
            return f"No configuration meets {conditions}."
        if row["config_id"] is None:
            claim = f"meet {conditions}" if conditions else "be best"
            return f"Undecided: no configuration is yet known to {claim}."
        extreme = "least" if question.goal is Goal.MINIMIZE else "largest"
        value = short(row["value"]) if race.contest.known_values else _with_interval(row)
        among = f", among those with {conditions}" if conditions else ""
        finding = f"the {extreme} {_plain_name(question.objective)}, {value}{among}"
        name = f"{self.names[row['config_id']]} ({row['config_id']})"
        if race.status is Status.UNDECIDED:
            return f"Undecided: so far, {name} has {finding}."
        is_fit = self._store.configs[row["config_id"]].can_go_live and not self._breaches(row)
        verb = "Take" if is_fit else "The best is"
        others = "it meets that, and no other that does" if conditions else "no other"
        objective = _plain_name(question.objective)
        return (
            f"{verb} {name}. It has {finding}. With {100 * question.confidence:g}% confidence, "
            f"{others} is better in {objective} by more than {_within(question)}."
        )

    def _open_rivals(self, race: Race, row: Mapping[str, Any]) -> str:
        rivals = [self.names[config_id] for config_id in row["rivals"]]
        more = f"; and {len(rivals) - _MOST_NAMED:,} more" if len(rivals) > _MOST_NAMED else ""
        return f"Not ruled out: {'; '.join(rivals[:_MOST_NAMED])}{more}. {_remedy(race, row)}"

    def _grounds(self, race: Race, row: Mapping[str, Any]) -> str:
        return (
            f"This rests on {counted(row['seeds'], 'seed')} of it, and "
            f"{race.judged_runs:,} runs in all. A failure in fewer than about "
            f"{_UNSEEN_FAILURES} of {row['seeds']:,} runs could have been missed."
        )


def _remedy(race: Race, row: Mapping[str, Any]) -> str:
    if not race.is_over:
        return "Run the sweep again to go on."
    needed = row["seeds_needed"]
    if needed is None or needed > _MOST_SEEDS_NAMED:
        return "More seeds are unlikely to settle it: raise `within`, or move a condition's bound."
    about = rounded(needed, needed / 10).mean
    return f"About {about} seeds in all would settle it. Raise `seeds`, and it goes on from here."


def _plain_name(column: str) -> str:
    return "beta" if column == "common_beta" else column


def _within(question: Question) -> str:
    return f"{100 * question.within:g}%" if question.is_relative else f"{question.within:g}"


def _with_interval(row: Mapping[str, Any]) -> str:
    text = rounded(row["value"], (row["high"] - row["low"]) / 2)
    return f"{text.mean} ± {text.margin}" if text.margin else text.mean
