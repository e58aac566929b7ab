"""What `bfray plan` prints."""

from bfray.bandit.environments import Environment
from bfray.execution.machine import usable_cpus
from bfray.results.labels import labels
from bfray.sweep.cost import run_seconds
from bfray.sweep.model import Sweep
from bfray.terminal.console import counted, duration, out, print_notes, print_table

_MOST_ROWS = 60
_MOST_ENVIRONMENTS = 12
_OVERHEAD_SECONDS = 10  # Ray, MLflow and the report


def print_plan(sweep: Sweep) -> None:
    for environment in list(sweep.environments.values())[:_MOST_ENVIRONMENTS]:
        _print_environment(environment)
    print_notes(out, sweep.notes)
    out.print()
    names, seeds = labels(sweep.configs), len(sweep.seeds)
    print_table(
        ["config_id", "configuration", "runs", "rounds", "CPU time"],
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
    each = list(map(run_seconds, sweep.configs))
    cpus = min(usable_cpus(), sweep.run_count)
    wall = max(sum(each) * seeds / cpus, max(each)) + _OVERHEAD_SECONDS
    out.print(
        f"\n{sweep.name}: {counted(len(sweep.configs), 'configuration')}, "
        f"{counted(sweep.run_count, 'run')}, {counted(sweep.round_count, 'round')}. "
        f"Estimated time: about {duration(wall)} on {counted(cpus, 'CPU')}."
    )


def _print_environment(environment: Environment) -> None:
    out.print(
        f"{environment.name}: {counted(len(environment.groups), 'group')}, "
        f"{counted(sum(environment.sizes), 'arm')}, {environment.rewards} rewards",
        style="bold",
    )
    groups = list(zip(environment.groups, environment.slices, strict=True))[:_MOST_ROWS]
    most_arms = max(3, _MOST_ROWS // len(groups))
    for g, (group, arms) in enumerate(groups):
        size = environment.sizes[g]
        if environment.uniform:
            low, high = environment.uniform[g]
            out.print(f"  {group}: {counted(size, 'arm')}, means drawn from [{low:g}, {high:g}]")
            continue
        means = environment.means[arms]
        out.print(
            f"  {group}: {counted(size, 'arm')}, means {means.min():.4g} to {means.max():.4g}"
        )
        if environment.arm_names:
            for name, mean in zip(environment.arms[arms][:most_arms], means, strict=False):
                out.print(f"    {mean:<10.4g}{name}")
            if size > most_arms:
                out.print(f"    ... and {size - most_arms:,} more")
