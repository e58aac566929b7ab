"""`bfray audit` against `bfray plan`, on logs of ten million rows."""

import resource
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl

from tests.benchmarks.common import measure, row, table

ROWS = 10**7


def write_log(file, arms, is_timed):
    """With times, the rows are shuffled, and nearly each has a time of its own."""
    rng = np.random.default_rng(0)
    arm = rng.integers(0, arms, ROWS)
    log = pl.DataFrame({"group": arm % 4, "arm": arm, "reward": rng.integers(0, 2, ROWS)})
    moments = pl.Series(rng.integers(17 * 10**11, 18 * 10**11, ROWS)).cast(pl.Datetime("ms"))
    log = log.with_columns(time=moments) if is_timed else log
    (log.write_csv if file.endswith(".csv") else log.write_parquet)(file)


def cost(*arguments):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    usage = measure("bfray", *arguments)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return usage.seconds, cpu, usage.driver_megabytes


def main():
    table("log", "plan, s", "audit, s", "ratio", "ratio of CPU time", "the audit's peak, MB")
    cases = {
        "CSV, 1,000 arms": ("log.csv", 1000, ["--beta", 0.01]),
        "without `--beta`": ("log.csv", 1000, []),
        "Parquet": ("log.parquet", 1000, ["--beta", 0.01]),
        "100,000 arms": ("log.csv", 100_000, ["--beta", 0.01]),
        "shuffled, with `--time`": ("log.csv", 1000, ["--beta", 0.01, "--time", "time"]),
    }
    for name, (file, arms, options) in cases.items():
        write_log(file, arms, is_timed := "--time" in options)
        history = 'time = "time"\nperiods = 8' * is_timed  # so that both read the same columns
        Path("log.toml").write_text(f'horizon = 1e6\n[environments.e]\nfile = "{file}"\n{history}')
        turns = [cost("plan", "log.toml") + cost("audit", file, *options) for _ in range(3)]
        plan, plan_cpu, _, audit, audit_cpu, peak = map(median, zip(*turns, strict=True))
        figures = plan, audit, audit / plan, audit_cpu / plan_cpu
        row(name, *(f"{figure:.1f}" for figure in figures), f"{peak:,.0f}")
