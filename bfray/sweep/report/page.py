"""report.html, and figures/ with each chart's images and data."""

import logging
from collections import Counter, defaultdict
from typing import Any

from altair.utils.schemapi import debug_mode

from bfray.charts.frames import FrameRow, rows_of
from bfray.charts.images import drawing_process
from bfray.charts.render import render_page, spec_of
from bfray.charts.style import Figure
from bfray.common.notation import to_csv
from bfray.sweep.report.differences import compared_metrics, paired_differences
from bfray.sweep.report.figures import figures
from bfray.sweep.report.floors import floors
from bfray.sweep.report.racing import race_rows
from bfray.sweep.report.study import MOST_SCENARIOS, Study
from bfray.sweep.report.verdicts import Verdicts
from bfray.sweep.results.answers import AnswerWording
from bfray.sweep.results.entries import means
from bfray.sweep.results.labels import is_environment_axis, label, labels
from bfray.sweep.results.store import REPORT, Store, replace_figures
from bfray.sweep.spec.environment_keys import world_lines

log = logging.getLogger(__name__)

_MOST_TABLE_ROWS = 500
_MOST_TIES_NAMED = 6


def write_report(store: Store) -> None:
    sections: dict[str, list[Figure]] = defaultdict(list)
    specs = {}
    started = {}
    files = {}
    undrawn = {}
    with drawing_process() as start_drawing, debug_mode(False):  # the tests validate each chart
        study = Study(store)
        for section, figure in figures(study):
            sections[section].append(figure)
            specs[figure.name] = spec_of(figure)
            started[figure.name] = start_drawing(specs[figure.name])
            files[f"{figure.name}.csv"] = to_csv(figure.data.columns, figure.data.to_dicts())
        tables = _tables(study)
        drawings = {name: drawing.result() for name, drawing in started.items()}
    for name, (images, failure) in drawings.items():
        files |= {f"{name}.{suffix}": image for suffix, image in images.items()}
        if failure is not None:
            undrawn[name] = f"figures/{name}.png could not be drawn: {failure}"
            log.warning("%s. The rest of the report is written", undrawn[name])
    files |= {f"{name}.csv": to_csv(list(rows[0]), rows) for name, rows in tables.items() if rows}
    replace_figures(store.folder, files)
    values = {"sections": sections, "tables": tables, "undrawn": undrawn} | _facts(study)
    store.folder.write(REPORT, render_page("bfray.sweep.report", specs, store.sweep.notes, values))


def _tables(study: Study) -> dict[str, list[FrameRow]]:
    """Make the page's tables, by the names of their files."""
    verdicts = Verdicts(study)
    return {
        "choices": verdicts.choices(),
        "capacities": verdicts.capacities(),
        "beta_costs": verdicts.beta_costs(),
        "floors": floors(study),
        "paired_differences": paired_differences(study),
        "own_metrics": _own_metrics(study),
        "standings": race_rows(study),
    }


def _own_metrics(study: Study) -> list[FrameRow]:
    if not study.own_metrics:
        return []
    rows: list[FrameRow] = [
        {"configuration": study.name(entry), "seeds": len(entry.seeds)} for entry in study.entries
    ]
    for metric in study.own_metrics:
        columns = rows_of(means(study.entries, metric), f"{metric}_")
        for row, own in zip(rows, columns, strict=True):
            row |= own
    return rows


def _answers(store: Store) -> list[str]:
    if not store.inquiry:
        return []
    wording = AnswerWording(store, store.inquiry)
    return [wording.answer(race) for race in store.inquiry.races[:_MOST_TABLE_ROWS]]


def _facts(study: Study) -> dict[str, Any]:
    store = study.store
    sweep = study.store.sweep
    used = {key: text for settings in study.described for key, text in settings.items()}
    names = labels(sweep.configs) if store.failures else {}
    failures = Counter(
        (names[config.id], cause.splitlines()[-1])
        for config in sweep.configs
        for cause in store.failures_of(config).values()
    )
    # These follow from other settings, so they can differ although they are not swept.
    derived = {"refresh", "batch"}
    if "environment" in study.keys:
        derived.add("sizes")
    in_batches = [s for s in study.described if s.get("batch", "none") != "none"]
    batched = dict.fromkeys(s["policy"] for s in in_batches)
    sizes = dict.fromkeys(s["batch"] for s in in_batches)
    fixed = [key for key in used if key not in study.keys and key not in derived]
    world_keys = ["environment", *filter(is_environment_axis, study.keys)]
    return {
        "sweep": sweep,
        "run_count": store.run_count,
        "answers": _answers(store),
        "finished": sum(len(entry.seeds) for entry in study.entries),
        "failed": failures.total(),
        "failures": failures.most_common(20),
        "fixed": label(used, fixed),
        "batches": batched and f"{', '.join(batched)} (batch {' or '.join(sizes)})",
        "worlds": {
            label(entry.settings, world_keys): lines
            for entry in study.typical
            if (lines := list(world_lines(entry.config.environment)))
        },
        "group_orders": {
            entry.config.environment.name: entry.config.environment.groups
            for entry in study.shown
            if len(set(entry.config.settings.beta)) > 1
        },
        "has_unserved": study.has_unserved,
        "has_slots": study.has_slots,
        "has_ceilings": any(entry.config.settings.ceiling for entry in study.entries),
        "unit": study.unit,
        "banks_rounds": any(entry.banks_rounds for entry in study.entries),
        "own_metrics": study.own_metrics,
        "compared": {metric: study.quantity(metric) for metric in compared_metrics(study)},
        "seed_counts": sorted({len(entry.seeds) for entry in study.entries}),
        "most_ties": _MOST_TIES_NAMED,
        "scenarios": len(study.scenarios),
        "most_scenarios": MOST_SCENARIOS,
        "most_rows": _MOST_TABLE_ROWS,
    }
