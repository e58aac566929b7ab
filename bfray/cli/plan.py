"""What `bfray plan` prints."""

import math

from bfray.bandit.environments import Environment
from bfray.cli.console import duration, out, print_notes, print_table
from bfray.common.errors import Caution
from bfray.common.text import counted
from bfray.sweep.execution.calls import FILLED, call_seconds
from bfray.sweep.execution.machine import usable_cpus
from bfray.sweep.execution.trial import call_own_code, compile_own_code
from bfray.sweep.results.blocks import block_bytes, details_bytes, most_runs
from bfray.sweep.results.labels import labels
from bfray.sweep.results.race import ESTIMATES_SEEDS, WINNERS_SEEDS
from bfray.sweep.results.seeds import aligned, aligned_start
from bfray.sweep.spec.cost import run_seconds, seconds_in_batches
from bfray.sweep.spec.environment_keys import world_lines
from bfray.sweep.spec.model import Sweep
from bfray.sweep.spec.question import FIRST_STAGE, Goal, Question

_MOST_ROWS = 60
_MOST_ENVIRONMENTS = 12
_OVERHEAD_SECONDS = 10  # Ray, MLflow and the report
_WORTH_SAVING_SECONDS = 60
_WORTH_SAVING_BYTES = 10**9
_COMPRESSED = 0.45  # of the numbers' own size
_ROW_BYTES = 60  # in runs.parquet
_REPORT_BYTES = 5e6


def print_plan(sweep: Sweep) -> None:
    for environment in list(sweep.environments.values())[:_MOST_ENVIRONMENTS]:
        _print_environment(environment)
    print_notes(out, sweep.notes)
    compile_own_code(sweep)
    print_notes(out, map(Caution, call_own_code(sweep)))
    out.print()
    names = labels(sweep.configs)
    seeds = len(sweep.seeds)
    at_most = " at most" if sweep.question else ""
    print_table(
        ["config_id", "configuration", f"runs{at_most}", "rounds", "CPU time"],
        (
            [
                c.id,
                names[c.id],
                f"{seeds:,}",
                f"{c.settings.horizon * seeds:,}",
                duration(run_seconds(c) * seeds),
            ]
            for c in sweep.configs[:_MOST_ROWS]
        ),
        texts=2,
    )
    if len(sweep.configs) > _MOST_ROWS:
        out.print(f"... and {len(sweep.configs) - _MOST_ROWS:,} more")
    cpus = min(usable_cpus(), sweep.run_count)
    if sweep.question:
        _print_question(sweep, sweep.question, cpus)
        return
    wall = _wall_seconds(list(map(run_seconds, sweep.configs)), seeds, cpus)
    out.print(
        f"\n{sweep.name}: {counted(len(sweep.configs), 'configuration')}, "
        f"{counted(sweep.run_count, 'run')}, {counted(sweep.round_count, 'round')}. "
        f"Estimated time: about {duration(wall)} on {counted(cpus, 'CPU')}."
    )
    _print_disk(sweep)
    batched = _wall_seconds([seconds_in_batches(c, "1%") for c in sweep.configs], seeds, cpus)
    if wall - batched > _WORTH_SAVING_SECONDS:
        out.print(
            f'With batch = "1%" (--set batch=1%) it would take about {duration(batched)}. Policies '
            "then learn each time the rounds have grown by 1%, and not after every round."
        )


def _print_question(sweep: Sweep, question: Question, cpus: int) -> None:
    """At the least, all are settled in the first stage, and the cheapest of each race then wins."""
    most_seeds = len(sweep.seeds)
    costs = {config.id: run_seconds(config) for config in sweep.configs}
    least = dict.fromkeys(costs, min(FIRST_STAGE, most_seeds))
    winners_seeds = ESTIMATES_SEEDS if question.goal is Goal.ESTIMATE else WINNERS_SEEDS
    for contest in question.contests:
        least[min(contest.config_ids, key=costs.__getitem__)] = min(winners_seeds, most_seeds)
    least_seconds = sum(costs[key] * seeds for key, seeds in least.items()) / cpus
    most_seconds = _wall_seconds(list(costs.values()), most_seeds, cpus)
    out.print(
        f"\n{sweep.name}: {counted(len(sweep.configs), 'configuration')}, "
        f"{counted(len(question.contests), 'answer')}. The question takes from "
        f"{sum(least.values()):,} to {counted(sweep.run_count, 'run')}, depending on how close the "
        f"rivals are. Estimated time: from {duration(least_seconds + _OVERHEAD_SECONDS)} to "
        f"{duration(most_seconds)} on {counted(cpus, 'CPU')}."
    )
    out.print(f"Estimated disk: at most {_size(_folder_bytes(sweep, sweep.keeps_details))}.")


def _print_disk(sweep: Sweep) -> None:
    size, with_finals = (_folder_bytes(sweep, details) for details in (sweep.keeps_details, False))
    out.print(f"Estimated disk: about {_size(size)}.")
    if size - with_finals > _WORTH_SAVING_BYTES:
        out.print(
            f'With keep = "finals" (--set keep=finals) it would be about {_size(with_finals)}. The '
            "runs, the summary, the report and MLflow are then the same, and the tables curves, "
            "groups and arms are left out."
        )


def _folder_bytes(sweep: Sweep, keeps_details: bool) -> float:
    """The stored blocks, the tables made of them, and the report."""
    # Calls grow as a sweep goes on, and only a long sweep is large enough for this to matter.
    seconds = FILLED * call_seconds(1, math.inf)
    blocks = 0
    ranges = [part for seeds in sweep.seed_ranges for part in aligned(seeds)]
    for config in sweep.configs:
        most = min(seconds / run_seconds(config), most_runs(config, keeps_details))
        for seeds in ranges:
            runs = len(aligned_start(seeds, most))
            blocks += len(seeds) // runs * block_bytes(config, runs, keeps_details)
    details = sum(map(details_bytes, sweep.configs)) * len(sweep.seeds) * keeps_details
    return _COMPRESSED * (blocks + details) + _ROW_BYTES * sweep.run_count + _REPORT_BYTES


def _size(count: float) -> str:
    size, unit = next((u for u in ((1e12, "TB"), (1e9, "GB")) if count >= u[0]), (1e6, "MB"))
    return f"{float(f'{count / size:.2g}'):,g} {unit}"


def _wall_seconds(each: list[float], seeds: int, cpus: int) -> float:
    return max(sum(each) * seeds / cpus, *each) + _OVERHEAD_SECONDS


def _print_environment(environment: Environment) -> None:
    out.print(
        f"{environment.name}: {counted(len(environment.groups), 'group')}, "
        f"{counted(sum(environment.sizes), 'arm')}, {environment.rewards} rewards",
        style="bold",
    )
    for line in world_lines(environment):
        out.print(f"  {line}")
    groups = list(zip(environment.groups, environment.slices, strict=True))[:_MOST_ROWS]
    most_arms = max(3, _MOST_ROWS // len(groups))
    for g, (group, arms) in enumerate(groups):
        size = environment.sizes[g]
        out.print(f"  {group}: {counted(size, 'arm')}, {environment.source.in_words(g, arms)}")
        if environment.arm_names:
            means = environment.means[arms]
            for name, mean in zip(environment.arms[arms][:most_arms], means, strict=False):
                out.print(f"    {mean:<10.4g}{name}")
            if size > most_arms:
                out.print(f"    ... and {size - most_arms:,} more")
