"""What `bfray run`, `status` and `sync` print about a folder."""

import shlex
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from bfray.cli.console import err, out, print_table
from bfray.common.lock import has_driver
from bfray.common.text import counted
from bfray.sweep.execution.machine import results_root
from bfray.sweep.pipeline import Completed
from bfray.sweep.results.answers import AnswerWording
from bfray.sweep.results.inquiry import Inquiry
from bfray.sweep.results.labels import labels
from bfray.sweep.results.store import ANSWERS, FAILURES, REPORT, Store
from bfray.sweep.spec.model import split_run_id
from bfray.sweep.tracking.target import comparison_link, shown_uri, sqlite_path
from bfray.sweep.tracking.ui import local_link

_MOST_ROWS = 24
_MOST_CAUSES = 5
_MOST_OWN = 3  # of the user's metrics


def print_completed(completed: Completed, has_report: bool) -> None:
    store = completed.store
    rows = completed.summary
    names = labels(store.sweep.configs)
    out.print()
    if store.inquiry:
        _print_answers(store, store.inquiry)
        rows = sorted(rows, key=lambda row: -row["seeds"])  # The closest rivals have the most.
    if rows:
        shown = [
            {"configuration": names[r["config_id"]]} | _figures(r) | _own_figures(store, r)
            for r in rows[:_MOST_ROWS]
        ]
        if store.inquiry:
            shown = [
                cells | {"seeds": f"{row['seeds']:,}"}
                for cells, row in zip(shown, rows, strict=False)
            ]
        is_any_unserved = any(row["unserved_mean"] for row in rows)
        headers = [header for header in shown[0] if header != "unserved" or is_any_unserved]
        print_table(headers, ([row[header] for header in headers] for row in shown))
    if len(rows) > _MOST_ROWS:
        out.print(f"... and {len(rows) - _MOST_ROWS:,} more in summary.csv")
    out.print(f"\nTables  {store.folder.location}")
    if has_report:
        out.print(f"Report  {store.folder.place(REPORT)}")
    if completed.tracking_uri and completed.synced and completed.synced.experiment_id:
        print_link(completed.tracking_uri, completed.synced.experiment_id)
    _print_failures(store, names)


def print_link(uri: str, experiment_id: str) -> None:
    if uri.startswith("http"):
        out.print(f"MLflow  {comparison_link(uri, experiment_id)}")
    elif path := sqlite_path(uri):
        option = (
            "" if path == results_root() / "mlflow.db" else f" --tracking-uri {shlex.quote(uri)}"
        )
        out.print(f"MLflow  {path}; run `bfray ui{option}` and open")
        out.print(f"        {local_link(experiment_id)}")
    else:
        out.print(f"MLflow  experiment {experiment_id} in {shown_uri(uri)}")


def print_status(store: Store) -> None:
    sweep = store.sweep
    names = labels(store.sweep.configs)
    counts = {}
    for config in sweep.configs:
        done = store.finished.count(config)
        failed = len(store.failures_of(config))
        counts[config.id] = (done, failed, max(store.finished.wanted(config) - done - failed, 0))
    unfinished_first = sorted(counts, key=lambda key: (not counts[key][1], not counts[key][2]))
    shown = set(unfinished_first[:_MOST_ROWS])
    print_table(
        ["configuration", "done", "failed", "waiting"],
        ([names[key], *(f"{n:,}" for n in row)] for key, row in counts.items() if key in shown),
    )
    if len(counts) > _MOST_ROWS:
        out.print(f"... and {len(counts) - _MOST_ROWS:,} more")
    done, failed, waiting = map(sum, zip(*counts.values(), strict=True))
    seeds = set(sweep.seeds)
    checkpointed = map(split_run_id, store.checkpoints)
    started = sum(config_id in store.configs and seed in seeds for config_id, seed in checkpointed)
    detail = f" ({started:,} with a checkpoint)" if started else ""
    out.print(f"\n{sweep.name}: {done:,} done, {failed:,} failed, {waiting:,} waiting{detail}.")
    if store.inquiry and store.inquiry.is_over:
        _print_answers(store, store.inquiry)
    elif store.inquiry:
        still_open = counted(store.inquiry.open_count, "configuration")
        out.print(f"The question is at stage {store.inquiry.stage}, with {still_open} open.")
    if has_driver(store.folder):
        out.print("A driver is running.")
    elif waiting:
        out.print("No driver is running. The same `bfray run` command resumes the sweep.")
    _print_failures(store, names)


def _print_answers(store: Store, inquiry: Inquiry) -> None:
    wording = AnswerWording(store, inquiry)
    for race in inquiry.races[:_MOST_ROWS]:
        out.print(wording.answer(race), style="bold", end="\n\n")
    if len(inquiry.races) > _MOST_ROWS:
        out.print(f"... and {len(inquiry.races) - _MOST_ROWS:,} more in {ANSWERS}\n")


def _print_failures(store: Store, names: Mapping[str, str]) -> None:
    by_config: dict[str, list[str]] = defaultdict(list)
    for run_id in store.failures:
        by_config[run_id.partition("-")[0]].append(run_id)
    shown_causes: set[str] = set()
    for config_id, run_ids in by_config.items():
        cause = store.failures[run_ids[0]]
        if cause not in shown_causes and len(shown_causes) < _MOST_CAUSES:
            shown_causes.add(cause)
            heading = f"{names.get(config_id)}: {counted(len(run_ids), 'run')} failed"
            err.print(f"\n{heading}, such as {run_ids[0]}:", style="bold red")
            err.print(cause)
    if store.failures:
        err.print(
            f"\n{counted(len(store.failures), 'run')} failed in all, to be tried again next time. "
            f"Every cause is in {store.folder.place(FAILURES)}."
        )


def _figures(row: Mapping[str, Any]) -> dict[str, str]:
    share_error = row["share_error_mean"]
    regret = row["regret_mean"]
    slack = row["worst_floor_slack"]
    return {
        "reward/round": f"{row['expected_reward_mean'] / row['horizon']:#.4g}",
        "regret": "unknown" if regret is None else f"{round(regret):,}",
        "fairness regret": f"{round(row['fairness_regret_mean']):,}",
        "share error": "unknown" if share_error is None else f"{share_error:.1%}",
        "least share": f"{row['least_group_share_mean']:.1%}",
        "unserved": f"{row['unserved_mean'] / row['horizon']:.1%}",
        "floors": "unknown" if slack is None else "kept" if slack >= 0 else "broken",
    }


def _own_figures(store: Store, row: Mapping[str, Any]) -> dict[str, str]:
    """Give the user's first few metrics."""
    sweep = store.sweep
    names = [name for name, metric in sweep.metrics.items() if metric.fingerprint][:_MOST_OWN]
    means = {name: row[f"{name}_mean"] for name in names}
    return {name: "unknown" if mean is None else f"{mean:,.4g}" for name, mean in means.items()}
